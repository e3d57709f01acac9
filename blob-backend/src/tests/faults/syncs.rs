//! Every sync of the folder provider and the journal is needed, and together they are enough.

use blobferry_dsi::{Backend, Error, ErrorKind, Result, User};
use fastrand::Rng;

use crate::tests::{
    fixture::{Session, noise},
    hardware::{
        Machine, SyncCall,
        boot::{self, config},
    },
    model::Site,
};

/// Cuts the power after a deletion, loses the catalog, and checks what the provider brings back. The
/// cut spares nothing that was not synced.
async fn recover_after_power_cut(machine: &Machine) -> Result<()> {
    let backend = boot::try_open(machine, config()).await?;
    let user = Session(backend.login(&User::new("alice")).await?);
    user.put("purged", &noise(1, 5000)).await;
    backend.shutdown().await;

    // The new epoch has a folder of its own, so no later sync covers for that of the deletion.
    let backend = boot::try_open(machine, config()).await?;
    let user = Session(backend.login(&User::new("alice")).await?);
    user.put("kept", &noise(2, 5000)).await;
    user.versioned().purge(&user.path("purged")).await?;
    assert_eq!(backend.maintenance().collect().await?.packs_removed, 1);
    machine.stop();
    backend.shutdown().await;
    machine.files.lock().lose_power(0.0, &mut Rng::with_seed(0));

    boot::lose_catalog_and_recover(machine, config()).await?;
    let backend = boot::try_open(machine, config()).await?;
    let kept = Session(backend.login(&User::new("alice")).await?).get("kept").await?;
    let is_clean = backend.maintenance().scrub().await?.is_clean();
    let is_right =
        kept == noise(2, 5000) && is_clean && backend.maintenance().collect().await?.unknown_packs == 0;
    is_right.then_some(()).ok_or_else(|| Error::new(ErrorKind::Damaged, "the store is not as it was"))
}

#[tokio::test]
async fn a_power_cut_loses_nothing_with_all_syncs_and_something_without_any_one() {
    let machine = Machine::default();
    recover_after_power_cut(&machine).await.unwrap();
    let calls: std::collections::BTreeSet<SyncCall> =
        machine.files.lock().sync_calls.iter().copied().collect();
    // The bytes and the name of a pack, the same of a journal object, a new folder, and a removal.
    assert_eq!(calls.len(), 6, "{calls:?}");
    for call in calls {
        let machine = Machine::default();
        machine.files.lock().removed_sync = Some(call);
        let error =
            recover_after_power_cut(&machine).await.expect_err(&format!("the sync at {call} is not needed"));
        println!("without the sync at {call}: {error}");
    }
}

#[tokio::test]
async fn a_small_upload_syncs_its_pack_its_folder_and_the_catalog_once_each() {
    let machine = Machine::default();
    let backend = machine
        .open(crate::Config { journal_interval: std::time::Duration::from_hours(1), ..config() })
        .await;
    let user = Session(backend.login(&User::new("alice")).await.unwrap());
    let syncs = || {
        let of_provider = machine.files.lock().sync_calls.len();
        (of_provider, machine.hardware().disk.syncs)
    };
    // Some also register packs, make a folder or grow the catalog's file.
    let mut costs = Vec::new();
    for seed in 0..9 {
        let before = syncs();
        user.put(&seed.to_string(), &noise(seed, 5000)).await;
        costs.push((syncs().0 - before.0, syncs().1 - before.1));
    }
    costs.sort_unstable();
    assert_eq!(costs[4], (2, 1), "{costs:?}");
}
