//! Keeps a catalog from being used until it is known to match the journal on its providers.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering},
    time::Duration,
};

use blobferry_dsi::{Error, ErrorKind, Result};
use parking_lot::{Condvar, Mutex};

/// How long a call waits while the catalog is being checked.
const WAIT: Duration = Duration::from_secs(90);

#[derive(Clone, Default)]
enum Admission {
    #[default]
    Checking,
    /// For the database instance with this name.
    Open(String),
    Refused(Error),
}

#[derive(Default)]
pub(crate) struct Gate {
    admission: Mutex<Admission>,
    changed: Condvar,
    replays: AtomicU64,
    is_closing: AtomicBool,
}

impl Gate {
    /// `has_replayed` says that the check brought in commits which the catalog lacked.
    pub(crate) fn open(&self, instance: &str, has_replayed: bool) {
        self.replays.fetch_add(has_replayed.into(), Ordering::SeqCst);
        self.set(Admission::Open(instance.to_owned()));
    }

    /// Fails every call with `error`, until the gate is opened.
    pub(crate) fn refuse(&self, error: Error) {
        self.set(Admission::Refused(error));
    }

    /// Makes calls wait until the catalog has been checked again. A gate that refuses keeps refusing.
    pub(crate) fn require_check(&self) {
        let mut admission = self.admission.lock();
        if let Admission::Open(_) = *admission {
            *admission = Admission::Checking;
        }
    }

    /// For a catalog that is closing: from now on, calls fail instead of waiting for a check.
    pub(crate) fn stop_waiting(&self) {
        let _admission = self.admission.lock();
        self.is_closing.store(true, Ordering::SeqCst);
        self.changed.notify_all();
    }

    pub(crate) fn is_open_for(&self, instance: &str) -> bool {
        matches!(&*self.admission.lock(), Admission::Open(admitted) if admitted == instance)
    }

    /// Blocks until the gate is open, and returns the database instance that it is open for.
    pub(super) fn wait_until_open(&self) -> Result<String> {
        let mut admission = self.admission.lock();
        let must_wait = |admission: &mut _| {
            matches!(admission, Admission::Checking) && !self.is_closing.load(Ordering::SeqCst)
        };
        self.changed.wait_while_for(&mut admission, must_wait, WAIT);
        match &*admission {
            Admission::Open(instance) => Ok(instance.clone()),
            Admission::Refused(error) => Err(error.clone()),
            Admission::Checking => {
                Err(Error::new(ErrorKind::Unavailable, "the catalog is being checked against its journal"))
            }
        }
    }

    /// How often the gate has opened on commits that a transaction in doubt may be among.
    pub(crate) fn replays(&self) -> u64 {
        self.replays.load(Ordering::SeqCst)
    }

    fn set(&self, admission: Admission) {
        *self.admission.lock() = admission;
        self.changed.notify_all();
    }
}
