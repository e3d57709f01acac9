//! The threads of a store: worker pools for requests, and periodic background tasks.

mod background;
mod pool;
mod spawn;

pub(crate) use background::{Background, ClosedFlag};
pub(crate) use pool::WorkerPool;
pub(crate) use spawn::spawn_thread;
