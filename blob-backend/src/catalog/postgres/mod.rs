//! The catalog in PostgreSQL, shared by any number of servers: one table of keys and values for
//! each space.

mod cache;
mod commit;
mod connect;
mod database;
mod failure;
mod locks;
mod queries;
mod reads;
mod schema;
mod session;
mod site;
mod statements;
mod store;
mod tls;
mod txn;
mod url;

pub(crate) use store::PostgresStore;
