//! The limit on the length of an image.

use blobferry_client::{Error, ErrorKind, Result};

/// File offsets are signed, and ranges are rounded up.
pub(crate) const MAX_SIZE: u64 = 1 << 62;

pub(crate) fn check_image_size(size: u64) -> Result<()> {
    let refusal = || Error::new(ErrorKind::Invalid, format!("an image is limited to {MAX_SIZE} bytes"));
    (size <= MAX_SIZE).then_some(()).ok_or_else(refusal)
}
