//! The preliminary replies that tell a client how far a long command has come.

use std::time::Duration;

use blobferry_ftp_proto::Reply;
use tokio::time::Instant;

/// How often a client wants one kind of marker.
#[derive(Clone, Copy, Default)]
pub(crate) struct Interval(Option<u32>);

impl Interval {
    /// Takes the seconds that the client asks for; 0 stands for no markers.
    pub(crate) fn set(&mut self, seconds: u32) -> Reply {
        self.0 = Some(seconds);
        Reply::new(200, "Marker interval set.")
    }

    pub(crate) fn is_off(self) -> bool {
        self.0 == Some(0)
    }

    /// The time between two markers, which is `default` unless the client has asked. `None` for no markers.
    pub(crate) fn or(self, default: Option<Duration>) -> Option<Duration> {
        self.0.map_or(default, |seconds| (seconds > 0).then(|| Duration::from_secs(seconds.into())))
    }
}

/// What a session has asked for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Intervals {
    /// From OPTS CKSM.
    pub(crate) checksum: Interval,
    /// From OPTS RETR.
    pub(crate) download: Interval,
    /// From OPTS SITE.
    pub(crate) site: Interval,
    /// From TREV PERF.
    pub(crate) upload_progress: Interval,
    /// From TREV RESTART.
    pub(crate) upload_ranges: Interval,
}

/// The markers of the running command.
pub(crate) struct Ticker {
    interval: Duration,
    marker: Box<dyn Fn() -> Reply + Send>,
    /// `None` until it is started.
    pub(super) due: Option<Instant>,
}

impl Ticker {
    /// `None` unless the client has asked for these markers.
    pub(crate) fn new(interval: Interval, marker: impl Fn() -> Reply + Send + 'static) -> Option<Self> {
        Some(Self { interval: interval.or(None)?, marker: Box::new(marker), due: None })
    }

    pub(crate) fn start(&mut self) {
        self.due = Some(Instant::now() + self.interval);
    }

    /// The marker that is due now.
    pub(super) fn tick(&mut self) -> Reply {
        self.start();
        (self.marker)()
    }
}
