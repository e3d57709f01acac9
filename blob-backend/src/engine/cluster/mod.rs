//! The servers and the providers of a repository: who is running, what each has in use, and which
//! providers join or leave.

mod membership;
pub(crate) mod peers;
mod provider_admin;

pub(crate) use membership::{LocalUse, Membership};
pub(crate) use peers::Peers;
pub(crate) use provider_admin::ProviderAdmin;
