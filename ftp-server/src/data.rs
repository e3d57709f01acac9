//! Data connections: where they run, how they are secured, and the servers that may hold them for this one.

mod endpoint;
mod ftps;
mod gate;
mod link;
mod node;
mod quic;
mod security;
pub(crate) mod stripes;

pub(crate) use endpoint::Passive;
pub(crate) use link::DataLink;
pub(crate) use node::{DataNodes, Node, NodeLogins, parse_front_end_login};
pub(crate) use quic::set_up_quic;
pub(crate) use security::{LinkSecurity, Negotiated};
