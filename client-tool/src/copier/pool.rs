use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use crate::{Client, Options, Url};

/// The most files that a copier moves at a time.
pub(super) const MAX_CONCURRENCY: usize = 64;
/// Enough for both ends of every concurrent file. Beyond it, the longest idle login ends.
const MAX_IDLE: usize = 2 * MAX_CONCURRENCY;

/// Logins that wait for their next use.
pub(super) struct Pool {
    pub(super) options: Options,
    idle: Mutex<Vec<Client>>,
}

impl Pool {
    pub(super) fn new(options: Options) -> Self {
        Self { options, idle: Mutex::default() }
    }

    pub(super) fn lease(&self, url: &Url) -> Lease<'_> {
        let mut idle = self.idle.lock();
        let client = match idle.iter().rposition(|client| client.server.is_same_server(url)) {
            Some(index) => idle.remove(index),
            None => Client::unconnected(url, self.options.clone()),
        };
        Lease { pool: self, client: Some(client) }
    }
}

/// A client that returns to its pool when it is dropped.
pub(super) struct Lease<'a> {
    pool: &'a Pool,
    client: Option<Client>,
}

impl Deref for Lease<'_> {
    type Target = Client;

    fn deref(&self) -> &Client {
        self.client.as_ref().expect("only `drop` takes the client")
    }
}

impl DerefMut for Lease<'_> {
    fn deref_mut(&mut self) -> &mut Client {
        self.client.as_mut().expect("only `drop` takes the client")
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let mut idle = self.pool.idle.lock();
        idle.extend(self.client.take());
        if idle.len() > MAX_IDLE {
            idle.remove(0);
        }
    }
}
