//! The servers and the providers of a repository: who is running, what each has in use, and which
//! providers join or leave.

pub(crate) mod peers;
mod provider_admin;

pub(crate) use peers::Peers;
