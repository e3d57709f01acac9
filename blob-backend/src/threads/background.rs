//! Periodic tasks that run beside the requests, each on a thread of its own, until the store closes.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc::{self, RecvTimeoutError},
    },
    time::{Duration, Instant},
};

use blobferry_dsi::Result;
use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

use super::spawn::spawn_thread;

/// Tells the parts of a store that it is closing. Clones share the flag.
#[derive(Clone, Default)]
pub(crate) struct ClosedFlag(Arc<AtomicBool>);

impl ClosedFlag {
    /// Returns whether it was set already.
    pub(crate) fn set(&self) -> bool {
        self.0.swap(true, Ordering::SeqCst)
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }
}

/// A step that keeps failing in the same way is logged this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// The background threads. They end when this is stopped or dropped.
pub(crate) struct Background {
    closed: ClosedFlag,
    /// Each thread holds this shared during a step, so that closing can wait for them all.
    running_steps: RwLock<()>,
    /// Dropping these wakes and ends the threads.
    stop_signals: Mutex<Vec<mpsc::Sender<()>>>,
}

impl Background {
    pub(crate) fn new(closed: &ClosedFlag) -> Self {
        Self { closed: closed.clone(), running_steps: RwLock::default(), stop_signals: Mutex::default() }
    }

    /// Runs `step` after each `pause`, on a new thread called `name`. A step that fails is logged.
    pub(crate) fn repeat(
        self: &Arc<Self>,
        name: &'static str,
        pause: Duration,
        mut step: impl FnMut() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let (background, mut last_warning) = (Arc::downgrade(self), None::<(String, Instant)>);
        let (keep_running, stop) = mpsc::channel();
        self.stop_signals.lock().push(keep_running);
        let thread = spawn_thread(name, move || {
            while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let Some(background) = background.upgrade() else { return };
                let is_open = || !background.closed.is_set();
                let Some(_running) = background.running_steps.try_read().filter(|_| is_open()) else {
                    return;
                };
                let Err(error) = step() else { continue };
                let text = error.to_string();
                last_warning.take_if(|(last, time)| *last != text || time.elapsed() >= WARNING_INTERVAL);
                if last_warning.is_none() && is_open() {
                    tracing::warn!(%error, "a {name} step failed");
                    last_warning = Some((text, Instant::now()));
                }
            }
        });
        thread.map(drop)
    }

    /// Tells the threads to end, and does not wait for them.
    pub(crate) fn stop(&self) {
        self.stop_signals.lock().clear();
    }

    /// Blocks until no step is running. None starts while the guard is held.
    pub(crate) fn wait_for_steps(&self) -> RwLockWriteGuard<'_, ()> {
        self.running_steps.write()
    }
}
