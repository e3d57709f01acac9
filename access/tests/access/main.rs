//! The crate as a protocol uses it, over the bundled backends.

mod fixture;
mod guard;
mod rights;
mod sessions;
mod table;
