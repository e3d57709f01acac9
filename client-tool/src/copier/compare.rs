//! Whether two files hold the same bytes, by SHA-256. What is a hole in both is not read.

use std::ops::Range;

use blobferry_ftp_proto::extension::Verb;

use crate::local::Outgoing;
use crate::{Copier, Error, ErrorKind, Place, Result, digest};

/// Up to this length, to hash the holes costs less than to ask where they are.
const HASHED_WHOLE: u64 = 32 << 20;
/// A shorter hole is not worth another checksum.
const SHORTEST_HOLE: u64 = 64 << 10;
const MAX_RANGES: usize = 65_536;

/// One side of a comparison.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub(super) place: &'a Place,
    /// Where the compared bytes start; `None` if they must be all that a server's file holds.
    pub(super) offset: Option<u64>,
}

impl Copier {
    /// Fails with [`ErrorKind::Incomplete`] unless `length` bytes of the two sides are equal.
    pub(super) async fn compare(&self, source: Side<'_>, copy: Side<'_>, length: u64) -> Result<()> {
        let Some(ranges) = self.ranges_with_data([source, copy], length).await? else {
            let (source, copy) = tokio::try_join!(self.digest(source, length), self.digest(copy, length))?;
            return digest::require_equal(&source, &copy);
        };
        let (source, copy) = tokio::try_join!(self.digests(source, &ranges), self.digests(copy, &ranges))?;
        ranges.iter().zip(source.iter().zip(&copy)).try_for_each(|(Range { start, end }, (source, copy))| {
            digest::require_equal(source, copy)
                .map_err(|error| error.about(format!("bytes {start} to {end}")))
        })
    }

    pub(super) async fn digest(&self, side: Side<'_>, length: u64) -> Result<String> {
        match side {
            // Bytes beyond the expected end must show.
            Side { place: Place::Remote(url), offset: None } => {
                self.pool.lease(url).checksum(url.path(), digest::ALGORITHM).await
            }
            _ => self.digests(side, &Vec::from_iter(Some(0..length))).await.map(|digests| digests.concat()),
        }
    }

    async fn digests(&self, side: Side<'_>, ranges: &[Range<u64>]) -> Result<Vec<String>> {
        let start = side.offset.unwrap_or(0);
        let shifted = |range: &Range<u64>| start.saturating_add(range.start)..start.saturating_add(range.end);
        let ranges: Vec<_> = ranges.iter().map(shifted).collect();
        match side.place {
            Place::Local(path) => digest::of_file(path, &ranges).await,
            Place::Remote(url) => self.pool.lease(url).digests(url.path(), &ranges).await,
            Place::Stdio => Err(Error::invalid("`-` is not a file")),
        }
    }

    /// Where either side may hold data, counted from its offset. `None` if that is everywhere.
    async fn ranges_with_data(
        &self,
        mut sides: [Side<'_>; 2],
        length: u64,
    ) -> Result<Option<Vec<Range<u64>>>> {
        if length <= HASHED_WHOLE {
            return Ok(None);
        }
        // A local file without holes spares the server the question.
        sides.sort_by_key(|side| side.place.url().is_some());
        let mut both = Vec::new();
        for side in sides {
            match self.data_of(side, length).await? {
                Some(Cover { ranges, .. }) if ranges.first() != Some(&(0..length)) => both.extend(ranges),
                _ => return Ok(None),
            }
        }
        both.sort_by_key(|range| range.start);
        Ok(Some(Cover::of(both).ranges))
    }

    /// `None` if the server does not tell.
    async fn data_of(&self, side: Side<'_>, length: u64) -> Result<Option<Cover>> {
        let start = side.offset.unwrap_or(0);
        let end = start + length;
        let relative =
            move |data: Range<u64>| data.start.clamp(start, end) - start..data.end.clamp(start, end) - start;
        let (cover, size) = match side.place {
            Place::Local(path) => {
                let file = Outgoing::open(path).await?;
                let size = file.size().min(end);
                (file.inspect(move |file| Ok(Cover::of(file.extents(start..end).map(relative)))).await?, size)
            }
            Place::Remote(url) => {
                let mut client = self.pool.lease(url);
                if !client.session().await?.offers(Verb::Locate).await? {
                    return Ok(None);
                }
                let stored = client.locate(url.path(), start, Some(length)).await?.into_iter();
                let cover = Cover::of(
                    stored.map(|data| relative(data.offset..data.offset.saturating_add(data.length))),
                );
                (cover, client.stat(url.path()).await?.size.unwrap_or(0))
            }
            Place::Stdio => return Ok(None),
        };
        // Missing bytes would pass for a hole.
        if size < end || (side.offset.is_none() && size != end) {
            return Err(Error::new(
                ErrorKind::Incomplete,
                format!("{} has {size} bytes, not {end}", side.place),
            ));
        }
        Ok(Some(cover))
    }
}

/// At most [`MAX_RANGES`] ranges that cover those it was given, and the shortest holes between them.
struct Cover {
    ranges: Vec<Range<u64>>,
    shortest_hole: u64,
}

impl Cover {
    /// `ranges` are sorted by their starts.
    fn of(ranges: impl IntoIterator<Item = Range<u64>>) -> Self {
        let mut cover = Self { ranges: Vec::new(), shortest_hole: SHORTEST_HOLE };
        for range in ranges.into_iter().filter(|range| !range.is_empty()) {
            cover.push(range);
            while cover.ranges.len() > MAX_RANGES {
                cover.shortest_hole *= 2;
                std::mem::take(&mut cover.ranges).into_iter().for_each(|range| cover.push(range));
            }
        }
        cover
    }

    fn push(&mut self, range: Range<u64>) {
        match self.ranges.last_mut() {
            Some(last) if range.start.saturating_sub(last.end) < self.shortest_hole => {
                last.end = last.end.max(range.end);
            }
            _ => self.ranges.push(range),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cover_loses_no_data_and_keeps_the_long_holes() {
        let near = (0..2 * MAX_RANGES as u64).map(|index| index << 20..(index << 20) + 1);
        let (end, far) = (near.clone().next_back().unwrap().end, 1 << 50..(1 << 50) + 9);
        assert_eq!(Cover::of(near.chain([far.clone()])).ranges, [0..end, far]);
        assert_eq!(Cover::of([0..900, 5..7, 1 << 20..1 << 21]).ranges, [0..900, 1 << 20..1 << 21]);
    }
}
