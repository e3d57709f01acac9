//! The accounts that the server manages itself, beside those of the grid-mapfile.

mod certificates;
mod password;
mod record;
mod store;

pub use certificates::local_credential;
pub(crate) use certificates::on_ca;
pub(crate) use password::{Hasher, PasswordHash};
pub(crate) use record::Record;
pub(crate) use store::Accounts;
pub use store::is_anonymous;
