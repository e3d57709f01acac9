//! MODE E framing (GFD.20 section 3.4): block headers, and the count that tells when a file is whole.

use bytes::{Buf, BufMut};

use crate::ProtocolError;

const END_OF_RECORD: u8 = 0x80;
const END_OF_FILE: u8 = 0x40;
const END_OF_DATA: u8 = 0x08;
const WILL_CLOSE: u8 = 0x04;

/// What precedes each block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    descriptor: u8,
    count: u64,
    offset: u64,
}

impl Header {
    /// The length on the wire.
    pub const LEN: usize = 17;

    /// Announces `length` bytes for `offset`.
    pub fn data(offset: u64, length: u64) -> Self {
        Self { descriptor: 0, count: length, offset }
    }

    /// EOD: this connection carries no more of the file. On one connection it is also the EOF,
    /// which gives the number of `connections` that send an EOD.
    pub fn end(connections: Option<u64>) -> Self {
        let descriptor = END_OF_DATA | connections.map_or(0, |_| END_OF_FILE);
        Self { descriptor, count: 0, offset: connections.unwrap_or(0) }
    }

    /// The bytes on the wire.
    pub fn encode(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        let mut rest = &mut bytes[..];
        rest.put_u8(self.descriptor);
        rest.put_u64(self.count);
        rest.put_u64(self.offset);
        bytes
    }

    /// Reads a header. Blocks marked as suspect or as restart markers are refused.
    pub fn decode(bytes: [u8; Self::LEN]) -> Result<Self, ProtocolError> {
        let mut rest = &bytes[..];
        let (descriptor, count, offset) = (rest.get_u8(), rest.get_u64(), rest.get_u64());
        if descriptor & !(END_OF_RECORD | END_OF_FILE | END_OF_DATA | WILL_CLOSE) != 0 {
            return Err(ProtocolError::new(format!(
                "a block has the unsupported descriptor {descriptor:#04x}"
            )));
        }
        if descriptor & END_OF_FILE != 0 && count != 0 {
            return Err(ProtocolError::new(format!("an EOF block announces {count} bytes of data")));
        }
        if offset.checked_add(count).is_none() {
            return Err(ProtocolError::new(format!(
                "a block of {count} bytes cannot start at offset {offset}"
            )));
        }
        Ok(Self { descriptor, count, offset })
    }

    /// Whether `start`, the first bytes of a connection, are of some other protocol than MODE E.
    pub(crate) fn is_foreign(start: &[u8]) -> bool {
        const UNDEFINED: u8 = 0x03;
        matches!(start, [descriptor, rest @ ..] if descriptor & UNDEFINED != 0
            || (*descriptor != 0 && rest.first().is_some_and(|high| *high != 0)))
    }

    /// Where in the file the bytes after this header belong; empty if there are none.
    pub fn range(self) -> std::ops::Range<u64> {
        self.offset..self.offset.saturating_add(self.count)
    }

    /// For an EOF block, the number of EODs to wait for.
    pub(crate) fn expected_ends(self) -> Option<u64> {
        (self.descriptor & END_OF_FILE != 0).then_some(self.offset)
    }

    /// Whether this is the connection's last block of the file.
    pub(crate) fn ends_data(self) -> bool {
        self.descriptor & END_OF_DATA != 0
    }

    /// Whether the sender closes the connection after this block.
    pub fn closes(self) -> bool {
        self.descriptor & WILL_CLOSE != 0
    }
}

/// Counts the EODs of one transfer against the number that its EOF gave.
#[derive(Clone, Copy, Debug, Default)]
pub struct EndCount {
    seen: u64,
    expected: Option<u64>,
}

impl EndCount {
    /// Notes a header whose data, if any, has been received.
    pub fn record(&mut self, header: Header) -> Result<(), ProtocolError> {
        if let Some(expected) = header.expected_ends()
            && (self.expected.replace(expected).is_some() || expected == 0)
        {
            return Err(ProtocolError::new(
                "a transfer needs one EOF block, with a count above 0".to_owned(),
            ));
        }
        self.seen += u64::from(header.ends_data());
        match self.expected {
            Some(expected) if self.seen > expected => Err(ProtocolError::new(format!(
                "{} connections ended, but the EOF block counts {expected}",
                self.seen
            ))),
            _ => Ok(()),
        }
    }

    /// Whether the EOF and all of its EODs have come.
    pub fn is_complete(&self) -> bool {
        self.expected == Some(self.seen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_are_big_endian_and_checked() {
        assert_eq!(Header::data(0x0102, 3).encode(), [0, 0, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 0, 0, 0, 1, 2]);
        assert_eq!(Header::end(Some(4)).encode(), [0x48, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 4]);
        assert_eq!(Header::decode(Header::data(5, 2).encode()).unwrap().range(), 5..7);
        assert!(Header::decode(Header::data(u64::MAX, 1).encode()).is_err());
        assert!(Header::decode([0x20; Header::LEN]).is_err());
    }

    #[test]
    fn a_file_is_whole_when_every_counted_end_has_come() {
        let mut count = EndCount::default();
        for header in [Header::end(None), Header::end(Some(3)), Header::data(0, 1), Header::end(None)] {
            assert!(!count.is_complete());
            count.record(header).unwrap();
        }
        assert!(count.is_complete());
        assert!(count.clone().record(Header::end(None)).is_err());
        assert!(count.record(Header::end(Some(4))).is_err());
    }
}
