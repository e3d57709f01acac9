//! Guessing the next reads: from sequential ones, and from an earlier boot.

use std::collections::VecDeque;
use std::ops::Range;

use rangemap::RangeSet;

const STREAMS: usize = 16;
/// Shorter runs are not followed: a boot is made of them.
const SHORTEST_RUN: u64 = 512 << 10;
/// The read-ahead is this fraction of the run so far, which bounds what is fetched in vain.
const AHEAD_DIVISOR: u64 = 4;
const LONGEST_AHEAD: u64 = 16 << 20;
/// A shorter read costs less than handing it to a thread does, so the chunks ahead of it are loaded into memory.
const SHORT_READ: u64 = 64 << 10;
const LONGEST_LOAD: u64 = 1 << 20;
/// Requests that are in flight together arrive in any order.
const REORDERING: u64 = 128 << 10;

const HINT_MAGIC: &[u8; 8] = b"BFHINT\0\x01";
const HINT_ENTRY: usize = 12;
const MAX_HINT_ENTRIES: usize = 20_000;
const LONGEST_HINTED: u64 = 4 << 20;
/// What a hint can make a mirror fetch.
const MAX_HINTED_BYTES: u64 = 1 << 30;

/// The latest runs of sequential reads.
#[derive(Default)]
pub(crate) struct Streams(VecDeque<Stream>);

struct Stream {
    run: Range<u64>,
    /// The end of what has been fetched ahead.
    covered: u64,
    /// The mirror's count of fetched bytes when the run began, or last looked ahead.
    fetched_bytes: u64,
    /// The end of what has been loaded ahead.
    loaded: u64,
}

/// What to prepare for the reads that are expected next.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Ahead {
    /// From the server into the cache. Nothing while the cache serves the run.
    pub(crate) fetch: Option<Range<u64>>,
    /// From the cache into memory.
    pub(crate) load: Option<Range<u64>>,
}

impl Streams {
    /// Notes a read.
    pub(crate) fn follow(&mut self, read: Range<u64>, fetched_bytes: u64) -> Ahead {
        let continued = self.0.iter().position(|stream| stream.run.end.abs_diff(read.start) <= REORDERING);
        let new = Stream { run: read.clone(), covered: 0, fetched_bytes, loaded: 0 };
        let mut stream = continued.and_then(|at| self.0.remove(at)).unwrap_or(new);
        let end = stream.run.end.max(read.end);
        stream.run.end = end;
        let (length, mut next) = (end - stream.run.start, Ahead::default());
        if length >= SHORTEST_RUN && fetched_bytes > stream.fetched_bytes {
            next.fetch = top_up(&mut stream.covered, end, LONGEST_AHEAD.min(length / AHEAD_DIVISOR));
            if next.fetch.is_some() {
                stream.fetched_bytes = fetched_bytes;
            }
        }
        if length >= SHORTEST_RUN && read.end - read.start < SHORT_READ {
            next.load = top_up(&mut stream.loaded, end, LONGEST_LOAD.min(length / AHEAD_DIVISOR));
        }
        self.0.truncate(STREAMS - 1);
        self.0.push_front(stream);
        next
    }
}

/// Once half of a `window` ahead of `position` is used up, moves its `end` on, and returns what that adds.
fn top_up(end: &mut u64, position: u64, window: u64) -> Option<Range<u64>> {
    let added = position.max(*end)..position + window;
    (added.start - position <= window / 2).then(|| {
        *end = added.end;
        added
    })
}

/// The ranges that were read, in the order of their first use.
#[derive(Default)]
pub(crate) struct Recording {
    seen: RangeSet<u64>,
    order: Vec<Range<u64>>,
}

impl Recording {
    pub(crate) fn note(&mut self, read: Range<u64>) {
        if read.is_empty() || self.order.len() >= MAX_HINT_ENTRIES {
            return;
        }
        for new in self.seen.gaps(&read).flat_map(|gap| steps(gap, LONGEST_HINTED)) {
            match self.order.last_mut() {
                Some(last) if last.end == new.start && new.end - last.start <= LONGEST_HINTED => {
                    last.end = new.end
                }
                _ => self.order.push(new),
            }
        }
        self.seen.insert(read);
    }

    /// `None` if nothing was read.
    pub(crate) fn into_hint(self) -> Option<Vec<u8>> {
        let mut hint = HINT_MAGIC.to_vec();
        for range in self.order.iter().take(MAX_HINT_ENTRIES) {
            hint.extend(range.start.to_le_bytes());
            hint.extend(((range.end - range.start) as u32).to_le_bytes());
        }
        (!self.order.is_empty()).then_some(hint)
    }
}

/// The ranges of a hint; none if it has another format.
pub(crate) fn hinted(hint: &[u8]) -> Vec<Range<u64>> {
    let mut budget = MAX_HINTED_BYTES;
    let range = |entry: &[u8; HINT_ENTRY]| {
        let start = u64::from_le_bytes(*entry.first_chunk()?);
        let length = LONGEST_HINTED.min(u32::from_le_bytes(*entry.last_chunk()?).into());
        budget = budget.checked_sub(length)?;
        Some(start..start.checked_add(length)?)
    };
    hint.strip_prefix(HINT_MAGIC).unwrap_or_default().as_chunks().0.iter().map_while(range).collect()
}

/// Splits `range` at the multiples of `step`.
pub(crate) fn steps(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let mut start = range.start;
    std::iter::from_fn(move || {
        let part = start..range.end.min((start - start % step).saturating_add(step));
        start = part.end;
        Some(part).filter(|part| !part.is_empty())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_long_cold_runs_are_followed_and_by_a_quarter_at_most() {
        let (mut streams, mut warm, mut fetched) = (Streams::default(), Streams::default(), 0);
        for read in steps(0..8 << 20, 64 << 10) {
            let elsewhere = (1 << 30) + read.start * 100;
            assert_eq!(streams.follow(elsewhere..elsewhere + 4096, read.end), Ahead::default());
            assert_eq!(warm.follow(read.clone(), 0), Ahead::default());
            if let Some(ahead) = streams.follow(read.clone(), read.end).fetch {
                assert!(read.end >= SHORTEST_RUN && ahead.start >= fetched && ahead.end <= read.end * 5 / 4);
                fetched = ahead.end;
            }
        }
        assert!(fetched > 8 << 20);
    }

    #[test]
    fn a_warm_run_of_short_reads_is_loaded_ahead_once_and_not_fetched() {
        let (mut streams, mut loaded) = (Streams::default(), 0);
        for read in steps(0..8 << 20, 4096) {
            let ahead = streams.follow(read.clone(), 0);
            assert_eq!(ahead.fetch, None);
            if let Some(load) = ahead.load {
                assert!(load.start >= loaded && load.end <= read.end + LONGEST_LOAD);
                loaded = load.end;
            }
            assert_eq!(loaded > read.end, read.end >= SHORTEST_RUN);
        }
    }

    #[test]
    fn a_hint_keeps_the_order_of_first_use() {
        let mut recording = Recording::default();
        [50..60, 60..70, 0..10, 55..80, 0..5].into_iter().for_each(|read| recording.note(read));
        let hint = recording.into_hint().unwrap();
        assert_eq!(hinted(&hint), [50..70, 0..10, 70..80]);
        assert_eq!(hinted(&hint[1..]), []);
        assert_eq!(hinted(&[HINT_MAGIC, &[255; 24][..]].concat()), []);
    }
}
