//! This server's connections to PostgreSQL, and what it last saw of the database's clock and instance.

use std::time::Instant;

use blobferry_dsi::Result;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_postgres::error::SqlState;

use super::{
    connect::{self, Pool},
    failure::Failure,
    session::Session,
};
use crate::{encoding::Timestamp, remote};

pub(super) struct Database {
    pub(super) readers: Pool,
    /// A pool of its own, so that readers who wait for a commit cannot starve the writer.
    pub(super) writer: Pool,
    pub(super) runtime: Handle,
    /// The last reading of the database's clock, and when it was taken.
    clock: Mutex<(Timestamp, Instant)>,
    instance: Mutex<String>,
}

impl Database {
    /// Makes the pools for `url`, and opens no connection yet.
    pub(super) fn new(url: &str) -> Result<Self> {
        let (readers, writer) = connect::pools(url)?;
        Ok(Self {
            readers,
            writer,
            runtime: remote::runtime()?,
            clock: Mutex::new((Timestamp::local_now(), Instant::now())),
            instance: Mutex::default(),
        })
    }

    /// Records a reading of the database's clock that has just arrived.
    pub(super) fn set_clock(&self, now: Timestamp) {
        *self.clock.lock() = (now, Instant::now());
    }

    /// The [`Site::instance`](crate::catalog::Site::instance) that answered last.
    pub(super) fn instance(&self) -> String {
        self.instance.lock().clone()
    }

    pub(super) fn set_instance(&self, instance: String) {
        *self.instance.lock() = instance;
    }

    /// Takes the writer's connection. If the database has too many connections, the idle readers are closed
    /// so that the next try can succeed.
    pub(super) fn take_writer(&self) -> Result<Session, Failure> {
        Session::take(&self.writer, &self.runtime).inspect_err(|failure| {
            if failure.code == Some(SqlState::TOO_MANY_CONNECTIONS) {
                self.readers.retain(|_, _| false);
            }
        })
    }

    pub(super) fn now(&self) -> Timestamp {
        let (time, taken) = *self.clock.lock();
        time.plus(taken.elapsed())
    }
}
