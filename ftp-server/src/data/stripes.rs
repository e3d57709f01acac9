//! Which bytes of a download go to which stripe of the receiver.

use std::ops::Range;

use blobferry_ftp_proto::StripeLayout;

pub(crate) const DEFAULT_LAYOUT: StripeLayout = StripeLayout::Blocked(1 << 20);
pub(crate) const SMALLEST_BLOCK: u64 = 1024;

/// The parts of `wanted` that belong to `stripe`, of `stripes`, when the whole has `length` bytes.
pub(crate) fn share(
    layout: StripeLayout,
    length: u64,
    (stripe, stripes): (u64, u64),
    wanted: Range<u64>,
) -> impl Iterator<Item = Range<u64>> {
    let block = match layout {
        StripeLayout::Blocked(block) if stripes > 1 => block.min(length),
        _ => length.div_ceil(stripes),
    }
    .max(1);
    (wanted.start / block..wanted.end.div_ceil(block))
        .filter(move |index| index % stripes == stripe)
        .map(move |index| wanted.start.max(index * block)..wanted.end.min((index + 1) * block))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layouts_deal_out_the_wanted_bytes() {
        let parts = |layout, stripe| -> Vec<_> {
            share(layout, 11, stripe, 1..11).map(|part| (part.start, part.end)).collect()
        };
        assert_eq!(parts(StripeLayout::Blocked(3), (0, 2)), [(1, 3), (6, 9)]);
        assert_eq!(parts(StripeLayout::Blocked(3), (1, 2)), [(3, 6), (9, 11)]);
        assert_eq!(parts(StripeLayout::Partitioned, (1, 2)), [(6, 11)]);
        assert_eq!(parts(StripeLayout::Blocked(3), (0, 1)), [(1, 11)]);
        assert_eq!(parts(StripeLayout::Blocked(u64::MAX), (1, 2)), []);
    }
}
