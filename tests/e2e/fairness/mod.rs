//! One user does not hurt the others.

mod log;
mod seeking;
mod silent;
mod stalled;
