//! Defines the names and the encoding of the journal's objects.

use std::{fmt, io::Read};

use blobferry_dsi::{Error, ErrorKind, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::{
    encoding::to_bytes,
    engine::repository::{Identity, Subject, data_key},
    errors::disk_error,
    provider::{JournalFolder, MAX_OBJECT},
    random::random_bytes,
};

const MAGIC: [u8; 8] = *b"BFRYJRNL";
const VERSION: u32 = 1;
const COMPRESSION_LEVEL: i32 = 1;

/// A place in the journal. Numbers go on from one epoch to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(super) struct Position {
    pub(super) epoch: u32,
    pub(super) number: u64,
    /// A segment has the hash of its content here; any other object has random bytes.
    pub(super) id: [u8; 16],
}

impl Position {
    pub(super) fn random(epoch: u32, number: u64) -> Self {
        Self { epoch, number, id: random_bytes() }
    }

    /// Starts a chain that follows from no segment. It skips a number, so that the break shows in a listing.
    pub(super) fn root(epoch: u32, highest_number: u64) -> Self {
        Self::random(epoch, highest_number.saturating_add(2))
    }

    pub(super) fn order(self) -> (u32, u64) {
        (self.epoch, self.number)
    }

    pub(super) fn name(self, kind: Kind) -> Name {
        Name { position: self, kind }
    }
}

/// The kinds of objects. Parts sort before their checkpoint, which is the order to copy them in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Claim,
    /// The last server of the claim with this position has stopped.
    Released,
    /// Asks whether a server of the newest epoch is running.
    Call,
    Answer,
    /// The data key, wrapped by the master key.
    Key,
    Segment,
    Part(u32),
    Checkpoint,
}

const SUFFIXES: [(Kind, &str); 7] = [
    (Kind::Claim, "claim"),
    (Kind::Released, "released"),
    (Kind::Call, "call"),
    (Kind::Answer, "answer"),
    (Kind::Key, "key"),
    (Kind::Segment, "segment"),
    (Kind::Checkpoint, "checkpoint"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    pub(super) position: Position,
    pub(super) kind: Kind,
}

impl Name {
    pub(super) fn folder(self) -> JournalFolder {
        match self.kind {
            Kind::Claim | Kind::Released | Kind::Call | Kind::Answer => JournalFolder::Claims,
            Kind::Key => JournalFolder::Keys,
            Kind::Segment => JournalFolder::Segments,
            Kind::Part(_) | Kind::Checkpoint => JournalFolder::Checkpoints,
        }
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let (stem, suffix) = text.split_once('.')?;
        let [epoch, number, id] = stem.split('-').collect::<Vec<_>>().try_into().ok()?;
        let position = Position {
            epoch: u32::from_str_radix(epoch, 16).ok()?,
            number: u64::from_str_radix(number, 16).ok()?,
            id: hex::FromHex::from_hex(id).ok()?,
        };
        let kind = match suffix.strip_prefix("part-") {
            Some(part) => Kind::Part(part.parse().ok()?),
            None => SUFFIXES.iter().find(|(_, known)| *known == suffix)?.0,
        };
        Some(position.name(kind)).filter(|name| name.to_string() == text)
    }

    /// Like `parse`, and also maps the name of a draft that a crash has left to the name of its object.
    pub(super) fn parse_with_drafts(text: &str) -> Option<Self> {
        Self::parse(
            text.strip_suffix(".draft")
                .and_then(|draft| draft.rsplit_once('.'))
                .map_or(text, |(name, _)| name),
        )
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Position { epoch, number, id } = self.position;
        write!(f, "{epoch:08x}-{number:016x}-{}.", hex::encode(id))?;
        match self.kind {
            Kind::Part(part) => write!(f, "part-{part}"),
            kind => SUFFIXES
                .iter()
                .filter(|(known, _)| *known == kind)
                .try_for_each(|(_, text)| f.write_str(text)),
        }
    }
}

/// Encodes an object as: magic, version, whether it is encrypted, the compressed content, and a checksum that
/// binds all of it to its name and its repository.
pub(super) fn encode(identity: &Identity, name: Name, content: &[u8]) -> Result<Bytes> {
    let packed = zstd::bulk::compress(content, COMPRESSION_LEVEL)
        .map_err(|error| disk_error("cannot compress the journal", &error))?;
    let cipher = identity.cipher.as_ref().filter(|_| name.kind != Kind::Key);
    let mut bytes = to_bytes(&(MAGIC, VERSION, cipher.is_some()));
    match cipher {
        Some(cipher) => bytes.extend_from_slice(&cipher.seal(subject(name), &packed)),
        None => bytes.extend(packed),
    }
    bytes.extend(checksum(identity, name, &bytes));
    Ok(bytes.into())
}

pub(super) fn decode<T: BorshDeserialize>(identity: &Identity, name: Name, bytes: &[u8]) -> Result<T> {
    let damaged = || Error::new(ErrorKind::Damaged, format!("{name} is damaged"));
    let split = bytes.split_last_chunk().filter(|(body, sum)| checksum(identity, name, body) == **sum);
    let (mut body, _) = split.ok_or_else(damaged)?;
    let Ok((MAGIC, version)) = <([u8; 8], u32)>::deserialize(&mut body) else { return Err(damaged()) };
    if version != VERSION {
        let why = format!(
            "{name} has format version {version}, and this Blobferry reads {VERSION}; upgrade Blobferry"
        );
        return Err(Error::new(ErrorKind::Unsupported, why));
    }
    let opened;
    let packed = match (bool::deserialize(&mut body).map_err(|_| damaged())?, &identity.cipher) {
        (true, Some(cipher)) => {
            opened = cipher.open(subject(name), body).ok_or_else(damaged)?;
            &opened[..]
        }
        (true, None) => return Err(data_key::key_is_missing()),
        // An encrypted store refuses clear objects, which anyone who can write to a provider could forge.
        (false, Some(_)) if name.kind != Kind::Key => return Err(damaged()),
        (false, _) => body,
    };
    let mut content = Vec::new();
    let unpack = zstd::Decoder::with_buffer(packed)
        .and_then(|input| input.take(MAX_OBJECT.into()).read_to_end(&mut content));
    unpack.and_then(|_| borsh::from_slice(&content)).map_err(|_| damaged())
}

/// The [`Position::id`] of an object that is named after its content.
pub(super) fn content_id(content: &[u8]) -> [u8; 16] {
    let mut id = [0; 16];
    blake3::Hasher::new().update(content).finalize_xof().fill(&mut id);
    id
}

fn subject(name: Name) -> Subject {
    Subject::Journal(content_id(name.to_string().as_bytes()))
}

fn checksum(identity: &Identity, name: Name, body: &[u8]) -> [u8; 32] {
    let place = to_bytes(&(identity.repository, name.to_string()));
    blake3::Hasher::new().update(&place).update(body).finalize().into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::repository::{Cipher, RepositoryId};

    #[test]
    fn decoding_fails_if_an_object_is_changed_truncated_or_renamed() {
        let identity = Identity::new(RepositoryId([1; 16]), Some(Cipher::random()));
        let name = Position::random(1, 2).name(Kind::Part(3));
        assert_eq!(Name::parse(&name.to_string()), Some(name));
        let bytes = encode(&identity, name, &to_bytes(&7_u32)).unwrap();
        assert_eq!(decode::<u32>(&identity, name, &bytes).unwrap(), 7);
        let kind = |name, bytes: &[u8]| decode::<u32>(&identity, name, bytes).unwrap_err().kind();
        for place in 0..bytes.len() {
            let mut flipped = bytes.to_vec();
            flipped[place] ^= 1;
            assert_eq!([kind(name, &flipped), kind(name, &bytes[..place])], [ErrorKind::Damaged; 2]);
        }
        assert_eq!(kind(name.position.name(Kind::Part(4)), &bytes), ErrorKind::Damaged);
        let in_clear = encode(&Identity::new(identity.repository, None), name, &to_bytes(&7_u32)).unwrap();
        assert_eq!(kind(name, &in_clear), ErrorKind::Damaged);

        let mut newer = to_bytes(&(MAGIC, VERSION + 1));
        newer.extend(checksum(&identity, name, &newer));
        assert_eq!(kind(name, &newer), ErrorKind::Unsupported);
    }
}
