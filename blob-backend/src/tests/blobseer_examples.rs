//! The two worked examples of version deletion in BlobSeer: four pages, four versions.

use std::collections::BTreeSet;

use blobferry_chunker::{BLOCK, ChunkId, ChunkSize, SPAN};
use blobferry_dsi::WriteMode;
use bytes::Bytes;

use super::{
    fixture::{new_store, noise},
    model::Subject,
};
use crate::{
    BlobBackend,
    catalog::{Key, Space},
};

/// The version that wrote a page, and the page's place, counted from 0.
type Page = (u64, u64);

/// One chunk, which the rest of the page's zeros follow.
fn mark((version, place): Page) -> Bytes {
    noise(version * 4 + place, BLOCK)
}

/// `writes` are each version's first page and number of pages; `deletions` say what each frees.
async fn check(writes: [(u64, u64); 4], deletions: &[(u64, &[Page])]) {
    // Small pages share one leaf; large ones have a leaf each.
    for page_size in [BLOCK, SPAN] {
        let (mut config, _store) = new_store();
        config.chunk_size = ChunkSize::new(BLOCK as u64).unwrap();
        let store = Subject::new(BlobBackend::open(config).await.unwrap()).await;
        let (user, mut kept) = (&store.owner, BTreeSet::new());
        for (version, (first, count)) in (1..).zip(writes) {
            let mut data = vec![0; count as usize * page_size];
            for (place, page) in (first..).zip(data.chunks_mut(page_size)) {
                page[..BLOCK].copy_from_slice(&mark((version, place)));
                kept.insert((version, place));
            }
            user.write("f", WriteMode::Patch(first * page_size as u64), &data.into()).await.unwrap();
        }
        for &(version, freed) in deletions {
            user.versioned().delete_version(&user.path("f"), version).await.unwrap();
            store.engine.collect().await.unwrap();
            assert!(freed.iter().all(|page| kept.remove(page)));
            let stored = store.keys(Space::Chunks).await;
            let is_stored = |page: &&Page| stored.contains(&ChunkId::of(&mark(**page)).to_bytes());
            assert_eq!(kept.iter().find(|page| !is_stored(page)), None, "freed with version {version}");
            assert_eq!(stored.len(), kept.len(), "too little is freed with version {version}");
            store.assert_sound().await;
        }
        store.engine.close().await;
    }
}

#[tokio::test]
async fn deleting_the_oldest_versions_frees_only_overwritten_pages() {
    check([(0, 4), (1, 2), (0, 1), (2, 2)], &[(1, &[(1, 1), (1, 2)]), (2, &[(1, 0)])]).await;
}

#[tokio::test]
async fn deleting_from_the_middle_backwards_frees_only_unshared_pages() {
    check([(0, 2), (2, 2), (1, 2), (3, 1)], &[(3, &[]), (2, &[(2, 2), (2, 3)]), (1, &[(1, 1)])]).await;
}
