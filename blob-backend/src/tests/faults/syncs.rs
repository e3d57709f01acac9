//! Every sync of the folder provider and the journal is needed, and together they are enough.

use blobferry_dsi::{Backend, Error, ErrorKind, Result, User};
use fastrand::Rng;

use crate::BlobBackend;
use crate::tests::{
    fixture::{MIB, Session, noise},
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
    user.put("kept", &noise(2, MIB)).await;
    user.versioned().purge(&user.path("purged")).await?;
    assert_eq!(backend.maintenance().collect().await?.packs_removed, 1);
    backend.shutdown().await;
    machine.files.lock().lose_power(0.0, &mut Rng::with_seed(0));

    let backend = boot::try_open(machine, config()).await?;
    Session(backend.login(&User::new("alice")).await?).put("logged", &noise(3, 5000)).await;
    backend.store.transactions.await_journal(async { Ok(()) }).await?;
    machine.stop();
    backend.shutdown().await;
    machine.files.lock().lose_power(0.0, &mut Rng::with_seed(0));

    boot::lose_catalog_and_recover(machine, config()).await?;
    let backend = boot::try_open(machine, config()).await?;
    let user = Session(backend.login(&User::new("alice")).await?);
    let kept = [user.get("kept").await?, user.get("logged").await?];
    let is_clean = backend.maintenance().scrub().await?.is_clean();
    let is_right = kept == [noise(2, MIB), noise(3, 5000)]
        && is_clean
        && backend.maintenance().collect().await?.unknown_packs == 0;
    is_right.then_some(()).ok_or_else(|| Error::new(ErrorKind::Damaged, "the store is not as it was"))
}

#[tokio::test]
async fn a_power_cut_loses_nothing_with_all_syncs_and_something_without_any_one() {
    let machine = Machine::default();
    recover_after_power_cut(&machine).await.unwrap();
    let calls: std::collections::BTreeSet<SyncCall> =
        machine.files.lock().sync_calls.iter().copied().collect();
    // The bytes and the name of a pack, the same of a journal object, a new folder, a removal, and logged packs.
    assert_eq!(calls.len(), 7, "{calls:?}");
    for call in calls {
        let machine = Machine::default();
        machine.files.lock().removed_sync = Some(call);
        let error =
            recover_after_power_cut(&machine).await.expect_err(&format!("the sync at {call} is not needed"));
        println!("without the sync at {call}: {error}");
    }
}

/// A store that ships only when it is asked to.
async fn quiet_store(machine: &Machine) -> (BlobBackend, Session) {
    let backend = machine
        .open(crate::Config { journal_interval: std::time::Duration::from_hours(1), ..config() })
        .await;
    let user = Session(backend.login(&User::new("alice")).await.unwrap());
    (backend, user)
}

#[tokio::test]
async fn a_small_upload_costs_one_sync_and_so_does_a_put_over_a_file() {
    let machine = Machine::default();
    let (_backend, user) = quiet_store(&machine).await;
    // The first registers packs and makes their folder.
    user.put("first", &noise(99, 5000)).await;
    let syncs = || {
        let of_provider = machine.files.lock().sync_calls.len();
        (of_provider, machine.hardware().disk.syncs)
    };
    let (of_provider, of_catalog) = syncs();
    for seed in 0..5 {
        user.put(&seed.to_string(), &noise(seed, 5000)).await;
        user.0.put(&user.path("first"), noise(seed + 5, 5000), Default::default()).await.unwrap();
    }
    assert_eq!(syncs(), (of_provider, of_catalog + 10));
}

#[tokio::test]
async fn logged_packs_that_a_power_cut_has_lost_or_torn_are_written_again() {
    for survival in [0.0, 0.5] {
        let machine = Machine::default();
        let (backend, user) = quiet_store(&machine).await;
        for seed in 0..20 {
            user.put(&seed.to_string(), &noise(seed, 5000)).await;
        }
        machine.stop();
        backend.shutdown().await;
        machine.files.lock().lose_power(survival, &mut Rng::with_seed(0));
        assert!(machine.packs().len() < 20);

        let (backend, user) = quiet_store(&machine).await;
        for seed in 0..20 {
            user.assert_holds(&seed.to_string(), &noise(seed, 5000)).await;
        }
        assert!(backend.maintenance().scrub().await.unwrap().is_clean());
        assert_eq!(machine.packs().len(), 20);
    }
}
