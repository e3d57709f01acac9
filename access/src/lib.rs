//! Who a client is and what they may do, for every protocol.

#![allow(missing_docs)]

pub mod accounts;
pub mod connections;
pub mod metrics;
pub mod sessions;
