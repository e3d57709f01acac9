//! The progress bar. It is drawn on standard error, and only if that is a terminal.

use std::time::Duration;

use blobferry_client::Progress;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const LAYOUT: &str = "{percent:>3}% {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
const REDRAW: Duration = Duration::from_millis(100);

/// One that counts bytes.
pub(super) fn bar() -> ProgressBar {
    let style = ProgressStyle::with_template(LAYOUT).expect("the layout is valid");
    ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear)
}

/// Runs `work`, and shows `progress` meanwhile.
pub(super) async fn shown<T>(progress: &Progress, work: impl Future<Output = T>) -> T {
    let bar = bar();
    let (mut work, mut redraws) = (std::pin::pin!(work), tokio::time::interval(REDRAW));
    loop {
        tokio::select! {
            outcome = &mut work => return outcome,
            _ = redraws.tick(), if !bar.is_hidden() => bar.update(|state| {
                state.set_len(progress.total().max(progress.bytes()).max(1));
                state.set_pos(progress.bytes());
            }),
        }
    }
}
