//! The catalog in PostgreSQL, shared by any number of servers: one table of keys and values for
//! each space.

mod commit;
mod connect;
mod database;
mod failure;
mod queries;
mod schema;
mod session;
mod site;
mod store;
mod tls;
mod url;

pub(crate) use store::PostgresStore;
