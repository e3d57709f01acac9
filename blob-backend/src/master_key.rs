//! The key that an operator gives to open an encrypted store.

use std::{fmt, fs::File, io::Read, os::unix::fs::PermissionsExt, path::Path};

use blobferry_dsi::{Error, ErrorKind, Result};

/// The key that opens an encrypted store.
#[derive(Clone)]
pub struct MasterKey([u8; 32]);

impl MasterKey {
    /// Takes 32 random bytes.
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// Reads a file of 64 hexadecimal digits, or of exactly 32 bytes, that others cannot read. Blocks.
    pub fn load(path: &Path) -> Result<Self> {
        let invalid =
            |why: &str| Error::new(ErrorKind::Invalid, format!("the key file {} {why}", path.display()));
        let cannot_read = |error| invalid(&format!("cannot be read: {error}"));
        let file = File::open(path).map_err(cannot_read)?;
        if file.metadata().map_err(cannot_read)?.permissions().mode() & 0o007 != 0 {
            return Err(invalid("is open to other users; run chmod 600 on it"));
        }
        let mut bytes = Vec::new();
        file.take(1024).read_to_end(&mut bytes).map_err(cannot_read)?;
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        // Thirty-two characters of text are half a key, or a password.
        let key = if text.is_ascii() { hex::decode(text).ok() } else { Some(bytes) };
        key.and_then(|key| key.try_into().ok())
            .map(Self::new)
            .ok_or_else(|| invalid("is not 64 hexadecimal digits; make one with `openssl rand -hex 32`"))
    }

    pub(crate) fn bytes(&self) -> [u8; 32] {
        self.0
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("MasterKey(..)")
    }
}
