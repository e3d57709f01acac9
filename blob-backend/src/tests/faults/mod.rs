//! The model test over storage that fails calls and, at a crash, loses what was not synced.

mod restarts;
mod syncs;

use blobferry_dsi::WriteMode;

use super::{
    fixture::noise,
    model::{Image, Op, Run, Site, Subject, Target, seeds},
};
use crate::tests::hardware::{Machine, Plan, Trouble, boot::config};

async fn finish(run: Run<'_, Machine>, machine: &Machine) {
    machine.hardware().plan = Plan::Never;
    run.finish().await;
    assert_eq!(machine.packs(), []);
}

#[tokio::test]
async fn random_failures_and_crashes_lose_nothing_that_was_acknowledged() {
    for seed in seeds(1000..1008) {
        let machine = Machine::new(seed, Plan::OneIn(100));
        let mut run = Run::start(&machine, config()).await;
        run.wander(seed, 100).await;
        finish(run, &machine).await;
    }
}

/// Upload, checkpoint, publish, delete, and a collection that both removes and compacts packs.
fn scenario() -> Vec<Op> {
    let (first, second) = (Image::of(&noise(1, 100_000)), Image::of(&noise(2, 40_000)));
    let patch = Target::new("a", WriteMode::Patch(20_000));
    vec![
        Op::Upload(Target::new("a", WriteMode::Replace), first),
        Op::Interrupt(patch.clone(), second.clone(), 0..25_000),
        Op::Resume(patch, second),
        Op::Upload(Target::new("b", WriteMode::Replace), Image::of(&noise(3, 5000))),
        Op::Prune("a".to_owned(), 2),
        Op::Purge("b".to_owned()),
        Op::Collect,
    ]
}

/// Runs the scenario once for each of its storage calls, with `trouble` at that call.
async fn at_every_call(trouble: Trouble) {
    for call in 1.. {
        println!("{trouble:?} at call {call}");
        let machine = Machine::new(call, Plan::At(call, trouble));
        let mut run = Run::start(&machine, config()).await;
        let (mut was_hit, mut packs_before) = (false, Vec::new());
        for op in scenario() {
            packs_before = machine.packs();
            was_hit = run.step(&op).await == trouble;
            if was_hit {
                break;
            }
        }
        let packs = machine.packs();
        finish(run, &machine).await;
        if !was_hit {
            assert!(
                packs.last() > packs_before.last() && packs[0] > packs_before[0],
                "nothing was compacted"
            );
            return;
        }
    }
}

#[tokio::test]
async fn a_crash_at_any_storage_call_loses_nothing() {
    at_every_call(Trouble::Crash).await;
}

#[tokio::test]
async fn a_failure_of_any_storage_call_loses_nothing() {
    at_every_call(Trouble::Failure).await;
}

#[tokio::test]
async fn the_catalog_works_again_after_a_panic_in_a_commit() {
    let machine = Machine::default();
    let Subject { owner, .. } = &Subject::new(machine.open(config()).await).await;
    owner.put("a", &noise(1, 100)).await;
    machine.hardware().panics_at_sync = true;
    assert!(owner.0.create_dir(&owner.path("folder")).await.is_err());
    owner.put("b", &noise(2, 100)).await;
}

#[tokio::test]
async fn a_full_disk_with_no_ballast_compacts_the_packs_that_fit() {
    let machine = Machine::default();
    let Subject { owner, engine, .. } = &Subject::new(machine.open(config()).await).await;
    for (name, seed, live) in [("large", 1, 800_000), ("small", 2, 100_000)] {
        owner.put(name, &noise(seed, 1_000_000)).await;
        owner.write(name, WriteMode::Patch(live), &vec![0; 1_000_000].into()).await.unwrap();
        owner.versioned().prune(&owner.path(name), 2).await.unwrap();
    }
    let used = machine.files.lock().used();
    machine.files.lock().capacity = Some(used + 400_000);
    let packs = machine.packs();
    let refusal = engine.collect().await.unwrap_err().to_string();
    assert!(refusal.contains("needs 1 MiB free") && !machine.packs().contains(&packs[1]), "{refusal}");
    assert_eq!(engine.collect().await.unwrap().packs_removed, 1);
}
