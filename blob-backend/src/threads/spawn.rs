//! Starts named threads.

use std::thread::JoinHandle;

use blobferry_dsi::Result;

use crate::errors::disk_error;

pub(crate) fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let thread = std::thread::Builder::new().name(name.to_owned()).spawn(work);
    thread.map_err(|error| disk_error("cannot start a thread", &error))
}
