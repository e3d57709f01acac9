//! Random sequences of all operations, against a plain model in memory.
//!
//! `BLOBFERRY_SEEDS=100..500` runs other seeds. A failure's output lists its seed and every step.

mod generate;
mod image;
mod mistakes;
mod run;
mod state;
mod subject;
mod world;

use super::fixture::new_store;

pub(super) use image::Image;
pub(super) use run::{Run, Site, seeds};
pub(super) use state::{Op, Target};
pub(super) use subject::Subject;

/// Whatever storage the configuration names.
pub(super) struct Configured;

impl Site for Configured {}

#[tokio::test]
async fn random_operations_agree_with_the_model_and_leak_no_space() {
    for seed in seeds(0..8) {
        let (config, _store) = new_store();
        let mut run = Run::start(&Configured, config).await;
        run.wander(seed, 150).await;
        run.finish().await;
    }
}

#[tokio::test]
async fn many_tiny_patches_are_defragmented_and_agree_with_the_model() {
    let (config, _store) = new_store();
    let mut run = Run::start(&Configured, config).await;
    let mut most_fragments = 0;
    for write in 0..150 {
        let to = Target::new("a", blobferry_dsi::WriteMode::Patch(write * 7919 % 20_000));
        run.step(&Op::Upload(to, Image::of(&super::fixture::noise(write, 10)))).await;
        let owner = &run.subject.owner;
        let chunks = owner.deltas().open_chunks(&owner.path("a")).await.unwrap();
        let map = chunks.map(0..u64::MAX, usize::MAX).await.unwrap();
        most_fragments = most_fragments.max(map.iter().filter(|chunk| chunk.length < 4096).count());
    }
    // Reaching the limit shows that the patches fragment the span, and never passing it that it was defragmented.
    assert_eq!(most_fragments, 128);
    run.finish().await;
}
