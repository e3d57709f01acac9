//! The tests that always need PostgreSQL or Ceph. `scripts/test --quick` leaves them out.

mod cluster_model;
mod commits;
mod migration;
mod restore;
mod servers;
mod upgrade;
