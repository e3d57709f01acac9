//! Who a client is and what they may do, for every protocol.
//!
//! A server has one [`AccessControl`], which its protocols share. A protocol only translates:
//!
//! 1. It asks [`AccessControl::accept`] whether there is room for a new connection.
//! 2. It hands the client's credential to the [`Authenticator`], and gets an [`Identity`].
//! 3. [`AccessControl::log_in`] turns that into a [`Login`].
//! 4. It calls [`Login::storage`]. Each call there passes [`authorize`], has a time limit, is counted in
//!    the [`Metrics`], and goes to the log as [`Audit`] says.
//!
//! `docs/architecture.md` lists all that a protocol must do. Only the items that other crates re-export are supported API.

mod accounts;
mod addresses;
mod audit;
mod authenticate;
mod authorize;
mod config;
mod connections;
mod control;
mod login;
mod metrics;
mod principal;
mod sessions;
mod storage;
mod timeout;
mod users;

pub use accounts::{is_anonymous, local_credential};
pub use addresses::{AddressRefusal, AddressRules};
pub use audit::{Audit, Transfer, log_operation};
pub use authenticate::{Authenticator, Identity, LoginError};
pub use authorize::authorize;
pub use config::{Config, Limits};
pub use connections::Connection;
pub use control::AccessControl;
pub use login::Login;
pub use metrics::Metrics;
pub use principal::{Action, Principal, Scope};
pub use users::{UserAdmin, UserInfo};
