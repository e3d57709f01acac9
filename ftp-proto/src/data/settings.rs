use std::{ops::RangeInclusive, time::Duration};

use super::BufferPool;

/// The limits of data channels. Clones share the buffers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Where receive buffers come from.
    pub buffers: BufferPool,
    /// A transfer fails when the peer moves no byte for this long.
    pub stall_timeout: Duration,
    /// The most connections of one transfer; at least 1.
    pub max_streams: usize,
    /// The ports to listen on; `None` takes any free one.
    pub ports: Option<RangeInclusive<u16>>,
    /// The size of the TCP buffers; `None` leaves it to the kernel's autotuning.
    pub socket_buffer: Option<u32>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            buffers: BufferPool::new(24),
            stall_timeout: Duration::from_secs(120),
            max_streams: 64,
            ports: None,
            socket_buffer: None,
        }
    }
}
