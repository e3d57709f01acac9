//! The upgrade from format 1 and a recovery, cut off at every storage call.

use blobferry_dsi::{Backend, User};

use crate::{
    catalog::{Durability, Order, Space, Table, View},
    provider::JournalFolder,
    tests::{
        fixture::{Session, noise},
        hardware::{
            Machine, Plan, Trouble,
            boot::{self, config},
        },
        model::Site,
    },
};

/// Format 1 is today's without the journal. The end-to-end tests upgrade stores of the real release.
async fn store_of_format_1(machine: &Machine) {
    let backend = machine.open(config()).await;
    Session(backend.login(&User::new("alice")).await.unwrap()).put("f", &noise(1, 5000)).await;
    let downgrade = backend.store.catalog.direct().write(Durability::Synced, |txn| {
        for space in [Space::Journal, Space::Outbox] {
            let rows = txn.scan(space, &[], None, Order::Ascending, usize::MAX)?;
            rows.into_iter().for_each(|(key, _)| txn.set(space, key, None));
        }
        Table::<String, u32>::new(Space::Settings).put(txn, &"format".to_owned(), &1);
        Ok(())
    });
    downgrade.await.unwrap();
    let provider = boot::mount(machine).provider(&config());
    for folder in [JournalFolder::Claims, JournalFolder::Segments, JournalFolder::Checkpoints] {
        let names: Vec<_> =
            provider.list_objects(folder).unwrap().into_iter().map(|(name, _)| name).collect();
        provider.delete_objects(folder, &names).unwrap();
    }
    provider.set_label(&provider.label().unwrap().unwrap().replace("blobferry 2", "blobferry 1")).unwrap();
    machine.stop();
    backend.shutdown().await;
}

#[tokio::test]
async fn an_upgrade_that_crashes_at_any_storage_call_is_finished_by_the_next_start() {
    for call in 1.. {
        println!("crash at call {call}");
        let machine = Machine::new(call, Plan::At(call, Trouble::Crash));
        store_of_format_1(&machine).await;
        let packs = machine.packs();
        let (opened, trouble) = machine.expose(boot::try_open(&machine, config())).await;
        machine.stop();
        if let Ok(backend) = opened {
            backend.shutdown().await;
        }
        let backend = machine.open(config()).await;
        assert!(
            boot::mount(&machine).provider(&config()).label().unwrap().unwrap().starts_with("blobferry 2 ")
        );
        backend.shutdown().await;

        boot::lose_catalog_and_recover(&machine, config()).await.unwrap();
        let backend = machine.open(config()).await;
        Session(backend.login(&User::new("alice")).await.unwrap()).assert_holds("f", &noise(1, 5000)).await;
        assert_eq!(machine.packs(), packs);
        backend.shutdown().await;
        if trouble == Trouble::None {
            assert!(call > 30, "the upgrade made only {call} calls");
            return;
        }
    }
}

#[tokio::test]
async fn a_recovery_that_crashes_at_any_storage_call_can_be_run_again() {
    for call in 1.. {
        println!("crash at call {call}");
        let machine = Machine::new(call, Plan::At(call, Trouble::Crash));
        let backend = machine.open(config()).await;
        Session(backend.login(&User::new("alice")).await.unwrap()).put("f", &noise(1, 5000)).await;
        backend.shutdown().await;
        let (_, trouble) = machine.expose(boot::lose_catalog_and_recover(&machine, config())).await;
        let backend = match boot::try_open(&machine, config()).await {
            Ok(backend) => backend,
            Err(error) => {
                assert!(error.to_string().contains("`blobferry recover`"), "{error}");
                if error.to_string().contains("move the folder `catalog` away") {
                    boot::lose_catalog_and_recover(&machine, config()).await.unwrap();
                } else {
                    boot::recover(&machine, config()).await.unwrap();
                }
                machine.open(config()).await
            }
        };
        Session(backend.login(&User::new("alice")).await.unwrap()).assert_holds("f", &noise(1, 5000)).await;
        backend.shutdown().await;
        if trouble == Trouble::None {
            assert!(call > 30, "the recovery made only {call} calls");
            return;
        }
    }
}
