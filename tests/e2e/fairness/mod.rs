//! One user does not hurt the others.

mod stalled;
