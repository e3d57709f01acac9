//! One user does not hurt the others.

mod log;
mod silent;
mod stalled;
