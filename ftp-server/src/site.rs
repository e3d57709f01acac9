//! Blobferry's own SITE commands: versions, upkeep, chunks and users. Each is one call to the backend or
//! to `blobferry-access`, and its result as JSON.

mod call;
mod deltas;
mod removal;
mod upkeep;
mod users;
mod versions;

pub(crate) use call::run_call;
pub(crate) use users::run_user_command;
