//! Wires the journal's parts together for one server.

use std::sync::Arc;

use super::{
    admission::Admission, checkpoint::Checkpointer, copies::JournalCopies, maintenance::JournalMaintenance,
    ownership::Ownership, repair::Repairer, ship::Shipper,
};
use crate::{catalog::Catalog, config::Config};

/// Owns the parts of the journal. Code that needs only one of them is given that one.
pub(crate) struct Journal {
    pub(crate) copies: Arc<JournalCopies>,
    pub(crate) shipper: Arc<Shipper>,
    pub(crate) ownership: Arc<Ownership>,
    pub(crate) admission: Arc<Admission>,
    pub(crate) maintenance: Arc<JournalMaintenance>,
}

impl Journal {
    pub(crate) fn new(config: &Arc<Config>, catalog: &Catalog, copies: JournalCopies) -> Self {
        let copies = Arc::new(copies);
        let shipper = Arc::new(Shipper::new(config, catalog, &copies));
        let ownership = Arc::new(Ownership::new(config, catalog, &copies, &shipper));
        let admission = Arc::new(Admission::new(config, catalog, &copies, &shipper, &ownership));
        let repairer = Repairer::new(catalog, &copies, &ownership);
        let checkpointer = Checkpointer::new(config, catalog, &copies, &shipper, &ownership);
        let maintenance = Arc::new(JournalMaintenance::new(&shipper, repairer, checkpointer));
        Self { copies, shipper, ownership, admission, maintenance }
    }
}
