//! Several servers over one repository in PostgreSQL and Ceph.

mod chaos;
mod clocks;
mod providers;
mod sharing;
mod stripes;

use crate::{cli::Desk, harness::server::Server};

/// Alice's desk; `@` is her home.
pub(crate) fn alice(server: &Server) -> Desk {
    Desk::new(server.url(""))
}
