//! TYPE A in stream mode: lines end in CRLF on the wire, and in LF in the file.

use bytes::Bytes;

pub(super) fn to_wire(text: &[u8]) -> Bytes {
    let mut wire = Vec::with_capacity(text.len());
    for &byte in text {
        if byte == b'\n' {
            wire.push(b'\r');
        }
        wire.push(byte);
    }
    wire.into()
}

/// Converts an upload, whose pieces may end between a CR and its LF.
#[derive(Default)]
pub(super) struct FromWire {
    holds_return: bool,
    length: u64,
}

impl FromWire {
    /// The file's next bytes, and their offset.
    pub(super) fn push(&mut self, wire: &[u8]) -> (u64, Bytes) {
        let mut text = Vec::with_capacity(wire.len() + 1);
        for &byte in wire {
            if std::mem::replace(&mut self.holds_return, byte == b'\r') && byte != b'\n' {
                text.push(b'\r');
            }
            if byte != b'\r' {
                text.push(byte);
            }
        }
        let offset = self.length;
        self.length += text.len() as u64;
        (offset, text.into())
    }

    /// The CR that the file ends in, if it does.
    pub(super) fn finish(&self) -> Option<(u64, Bytes)> {
        self.holds_return.then(|| (self.length, Bytes::from_static(b"\r")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_survives_the_wire_however_it_is_cut() {
        let text = b"a\nb\r\n\r\rc\n\n\r";
        let wire = to_wire(text);
        assert_eq!(wire, &b"a\r\nb\r\r\n\r\rc\r\n\r\n\r"[..]);
        for cut in 0..wire.len() {
            let (mut converter, mut file) = (FromWire::default(), Vec::new());
            let pieces = [converter.push(&wire[..cut]), converter.push(&wire[cut..])];
            for (offset, piece) in pieces.into_iter().chain(converter.finish()) {
                assert_eq!(offset, file.len() as u64);
                file.extend(piece);
            }
            assert_eq!(file, text);
        }
    }
}
