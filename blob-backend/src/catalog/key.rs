//! Keys, encoded so that their bytes sort as their values do.

use blobferry_chunker::ChunkId;

use crate::encoding::Timestamp;

pub(crate) trait Key: Sized {
    fn write(&self, out: &mut Vec<u8>);

    /// Takes one key from the front of `input`.
    fn read(input: &mut &[u8]) -> Option<Self>;

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(32);
        self.write(&mut out);
        out
    }
}

impl Key for () {
    fn write(&self, _: &mut Vec<u8>) {}

    fn read(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

impl<const N: usize> Key for [u8; N] {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        input.split_off(..N)?.try_into().ok()
    }
}

impl Key for u64 {
    fn write(&self, out: &mut Vec<u8>) {
        self.to_be_bytes().write(out);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        Key::read(input).map(Self::from_be_bytes)
    }
}

/// Ends in a zero byte, which no name holds.
impl Key for String {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.as_bytes());
        out.push(0);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        let length = input.iter().position(|&byte| byte == 0)?;
        let text = input.split_off(..=length)?;
        Self::from_utf8(text[..length].to_vec()).ok()
    }
}

impl<A: Key, B: Key> Key for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        Some((A::read(input)?, B::read(input)?))
    }
}

/// Makes a one-field tuple struct a key like its field.
macro_rules! newtype_key {
    ($name:ty) => {
        impl $crate::catalog::Key for $name {
            fn write(&self, out: &mut Vec<u8>) {
                $crate::catalog::Key::write(&self.0, out);
            }

            fn read(input: &mut &[u8]) -> Option<Self> {
                $crate::catalog::Key::read(input).map(Self)
            }
        }
    };
}
pub(crate) use newtype_key;

newtype_key!(ChunkId);

/// Sorts by time.
impl Key for Timestamp {
    fn write(&self, out: &mut Vec<u8>) {
        (self.0.cast_unsigned() ^ (1 << 63)).write(out);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        u64::read(input).map(|bits| Self((bits ^ (1 << 63)).cast_signed()))
    }
}
