//! One user does not hurt the others.

mod silent;
mod stalled;
