//! Chunks in and out, pins, and versions found by content.

use std::time::Duration;

use blobferry_chunker::{ChunkId, Codec, Fingerprint, decode, encode};
use blobferry_dsi::{
    EncodedChunk,
    ErrorKind::{Invalid, NotFound, PermissionDenied},
    Metadata, Part, Result, Terms, WriteMode,
    layout::Access,
};
use bytes::Bytes;

use super::fixture::{MIB, Repo, Session, noise};

const HOUR: Duration = Duration::from_hours(1);

fn chunk(data: &Bytes) -> EncodedChunk {
    EncodedChunk::new(ChunkId::of(data).0, data.len() as u32, encode(data.clone()).1)
}

async fn put_delta(user: &Session, name: &str, base: &str, parts: Vec<Part>) -> Result<Metadata> {
    let upload = user.deltas().upload_delta(&user.path(name), Default::default(), &[user.path(base)]).await?;
    upload.write_parts(0, parts).await?;
    upload.commit().await
}

#[tokio::test]
async fn random_delta_uploads_read_back_as_the_expected_bytes() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    let base = noise(1, 13 * MIB);
    user.put("base", &base).await;
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..6 {
        let (mut parts, mut expected) = (Vec::new(), Vec::new());
        for _ in 0..8 {
            let longest = if random.bool() { 5000 } else { 9 * MIB };
            let length = random.usize(1..longest);
            let aligned = expected.len() % (4 * MIB);
            let (part, bytes) = match random.u8(..4) {
                0 => (Part::Zeros(length as u64), vec![0; length].into()),
                1 => {
                    let data = Bytes::from(noise(round, 1).repeat(length.min(4 * MIB - aligned)));
                    (Part::Chunk(chunk(&data)), data)
                }
                kind => {
                    let start = if kind == 2 { aligned } else { random.usize(..4 * MIB) };
                    (Part::Copy(0, start as u64..(start + length) as u64), base.slice(start..start + length))
                }
            };
            parts.push(part);
            expected.extend_from_slice(&bytes);
        }
        put_delta(&user, "f", "base", parts).await.unwrap();
        user.assert_holds("f", &expected).await;
    }
    assert!(repo.scrub().await.is_clean());
}

#[tokio::test]
async fn a_span_of_tiny_parts_of_huge_chunks_is_defragmented() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    user.put("empty", &Bytes::new()).await;
    let huge = (1..=6).map(|byte| Part::Chunk(chunk(&vec![byte; 4 * MIB].into())));
    put_delta(&user, "base", "empty", huge.collect()).await.unwrap();
    let starts = (0..200).map(|index| index % 6 * (4 << 20) + index * 2);
    let mut parts: Vec<_> = starts.map(|start| Part::Copy(0, start..start + 1)).collect();
    parts.push(Part::Zeros((4 << 20) - 200));
    put_delta(&user, "f", "base", parts).await.unwrap();
    let mut expected: Vec<_> = (0..200).map(|index| index % 6 + 1).collect();
    expected.resize(4 * MIB, 0);
    user.assert_holds("f", &expected).await;
    let pieces = user.0.open(&user.path("f")).await.unwrap().read(0..200).await.unwrap();
    assert_eq!(pieces.len(), 1);
}

#[tokio::test]
async fn a_delta_upload_with_an_invalid_part_publishes_nothing() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    let (known, text) = (noise(1, 5000), Bytes::from(vec![7; 5000]));
    user.put("base", &known).await;
    let bomb = EncodedChunk::new(chunk(&text).hash, 100, chunk(&text).bytes);
    let claim = EncodedChunk::new(chunk(&known).hash, 5000, noise(2, 5000));
    for parts in [
        vec![Part::Chunk(bomb)],
        vec![Part::Chunk(claim)],
        vec![Part::Zeros((4 << 20) - 1), Part::Chunk(chunk(&text))],
        vec![Part::Copy(0, 1..5001)],
        vec![Part::Copy(1, 0..1)],
        vec![Part::Zeros(u64::MAX), Part::Zeros(2)],
    ] {
        assert_eq!(put_delta(&user, "f", "base", parts).await.unwrap_err().kind(), Invalid);
    }
    assert_eq!(
        put_delta(&repo.login("bob").await, "f", "../alice/base", vec![]).await.unwrap_err().kind(),
        PermissionDenied
    );
    assert_eq!(user.names(".").await, ["base"]);
}

#[tokio::test]
async fn a_chunk_map_reveals_no_bytes_outside_the_version() {
    let repo = Repo::new().await;
    let user = repo.login("alice").await;
    let mut expected = noise(1, 5 * MIB).to_vec();
    user.put("f", &expected.clone().into()).await;
    user.write("f", WriteMode::Patch(100), &vec![0; 100].into()).await.unwrap();
    expected[100..200].fill(0);
    let reader = user.deltas().open_chunks(&user.path("f")).await.unwrap();
    let (map, chunks) =
        (reader.map(0..u64::MAX, 999).await.unwrap(), reader.chunks(0..u64::MAX).await.unwrap());
    assert_eq!((map[0].length, map[1].offset, map.len()), (100, 200, chunks.len()));
    assert_eq!(reader.map(201..202, 9).await.unwrap(), [map[1]]);
    let mut found = vec![0; expected.len()];
    for (mapped, (offset, chunk)) in map.iter().zip(chunks) {
        assert_eq!((mapped.offset, mapped.hash), (offset, Some(chunk.hash)));
        let codec = Codec::of(&chunk.bytes, chunk.length as usize);
        let data = decode(codec, chunk.bytes, ChunkId(chunk.hash), chunk.length as usize).unwrap();
        found[offset as usize..][..data.len()].copy_from_slice(&data);
    }
    assert!(found == expected);
}

#[tokio::test]
async fn a_fingerprint_finds_only_what_the_user_may_read() {
    let repo = Repo::new().await;
    let (alice, bob) = (repo.login("alice").await, repo.login("bob").await);
    let (data, far) = (noise(1, 5000), 1 << 40);
    alice.put("empty", &Bytes::new()).await;
    let parts = [
        Part::Chunk(chunk(&data)),
        Part::Chunk(chunk(&data)),
        Part::Zeros(far - 10_000),
        Part::Chunk(chunk(&data)),
    ];
    let size = put_delta(&alice, "f", "empty", parts.into()).await.unwrap().size;
    let mut fingerprint = Fingerprint::default();
    [0, 5000, far].into_iter().for_each(|offset| fingerprint.push(offset, ChunkId::of(&data), 5000));
    let (fingerprint, path) = (Some(fingerprint.finish()), Some(alice.path(".versions/f/1")));

    assert_eq!(alice.deltas().find(size, fingerprint).await.unwrap(), path);
    assert_eq!(alice.deltas().find(size, Some([1; 32])).await.unwrap(), None);
    for (shared, expected) in [("empty", &None), ("f", &path)] {
        alice.versioned().share(&alice.path(shared), "bob", Some(Access::Read)).await.unwrap();
        for fingerprint in [fingerprint, None] {
            assert_eq!(&bob.deltas().find(size, fingerprint).await.unwrap(), expected);
        }
    }
    alice.versioned().purge(&alice.path("f")).await.unwrap();
    assert_eq!(alice.deltas().find(size, None).await.unwrap(), None);
}

#[tokio::test]
async fn a_pin_survives_deletion_and_restart_and_is_charged_to_its_holder() {
    let mut repo = Repo::new().await;
    let (admin, alice) = (repo.admin().await, repo.login("alice").await);
    admin.put("/public/f", &noise(1, MIB)).await;
    let pin = alice.deltas().pin(&alice.path("/public/f"), "one", HOUR).await.unwrap();
    admin.versioned().purge(&admin.path("/public/f")).await.unwrap();
    repo.reopen().await.unwrap();
    repo.collect().await;

    let alice = repo.login("alice").await;
    alice.assert_holds(pin.as_str(), &noise(1, MIB)).await;
    assert_eq!(repo.login("bob").await.get(pin.as_str()).await.unwrap_err().kind(), NotFound);
    assert!(alice.upkeep().quota("alice").await.unwrap().used > 1 << 20 && repo.scrub().await.is_clean());
    alice.deltas().pin(&pin, "two", Duration::ZERO).await.unwrap();
    alice.deltas().unpin(&pin, "one").await.unwrap();
    repo.collect().await;
    assert_eq!(alice.get(pin.as_str()).await.unwrap_err().kind(), NotFound);
    assert_eq!((alice.upkeep().quota("alice").await.unwrap().used, repo.pack_bytes()), (0, 0));
}

#[tokio::test]
async fn revoking_a_share_blocks_its_pin_and_a_clone_keeps_the_hint() {
    let repo = Repo::new().await;
    let (alice, bob) = (repo.login("alice").await, repo.login("bob").await);
    alice.put("f", &noise(1, 100)).await;
    alice.deltas().set_hint(&alice.path("f"), "order".into()).await.unwrap();
    alice.versioned().share(&alice.path("f"), "bob", Some(Access::Read)).await.unwrap();
    let pin = bob.deltas().pin(&alice.path("f"), "one", HOUR).await.unwrap();
    bob.versioned().clone_file(&pin, &bob.path("mine"), Terms::default()).await.unwrap();
    assert_eq!(bob.deltas().hint(&bob.path("mine")).await.unwrap(), "order");
    assert_eq!(
        bob.deltas().set_hint(&alice.path("f"), "x".into()).await.unwrap_err().kind(),
        PermissionDenied
    );
    alice.versioned().share(&alice.path("f"), "bob", None).await.unwrap();
    assert_eq!(bob.get(pin.as_str()).await.unwrap_err().kind(), PermissionDenied);
}
