//! What is fetched, and when.

use std::{fs, time::Duration};

use blobferry_client::ErrorKind;
use blobferry_vm_mirror::{Cache, Settings};
use futures::future::try_join_all;

use super::Site;
use crate::harness::{
    data::{KIB, MIB, files_below, stored_bytes},
    process::wait_for,
};

#[test]
fn a_chunk_is_fetched_once_per_host_and_again_if_damaged() {
    let site = Site::start();
    let first = site.open(site.settings("vm.raw", "cache"));
    let reads = site.wait(try_join_all((0..20).map(|_| first.read(MIB as u64, 4096)))).unwrap();
    assert!(reads.iter().all(|read| read[..] == site.image[MIB..MIB + 4096]));
    assert!((4096..=192 * KIB as u64).contains(&first.fetched_bytes()), "{}", first.fetched_bytes());
    site.expect(&first, &site.image);
    assert_eq!(first.fetched_bytes(), 7 * MIB as u64 + 777);

    let second = site.open(site.settings(".versions/vm.raw/1", "cache"));
    site.expect(&second, &site.image);
    assert_eq!(second.fetched_bytes(), 0);
    let extents = site.wait(second.extents(0, second.size())).unwrap();
    let extents: Vec<_> = extents.iter().map(|extent| (extent.length as usize, extent.is_zero)).collect();
    assert_eq!(extents, [(3 * MIB, false), (2 * MIB, true), (4 * MIB + 777, false)]);
    assert_eq!(site.wait(second.write(0, "x".into())).unwrap_err().kind(), ErrorKind::PermissionDenied);
    assert_eq!(site.wait(second.read(second.size(), 1)).unwrap_err().kind(), ErrorKind::Invalid);

    let entry = &files_below(&site.desk.folder.path("cache"))[0];
    let sound = fs::read(entry).unwrap();
    fs::write(entry, vec![0; sound.len()]).unwrap();
    let third = site.open(site.settings("vm.raw", "cache"));
    site.expect(&third, &site.image);
    assert_eq!(third.fetched_bytes(), sound.len() as u64);
    assert!(fs::read(entry).unwrap() == sound);
}

#[test]
fn a_run_of_short_reads_gives_right_bytes_while_the_cache_is_damaged_and_the_disk_written() {
    let site = Site::start();
    let (mirror, mut image) = (site.open(site.writable("state")), site.image.clone());
    site.expect(&mirror, &image);
    let fetched = mirror.fetched_bytes();
    for (index, offset) in (0..image.len() - 5000).step_by(7001).enumerate() {
        if index == 200 {
            for entry in files_below(&site.desk.folder.path("cache")).iter().step_by(2) {
                fs::write(entry, vec![1; entry.metadata().unwrap().len() as usize]).unwrap();
            }
        }
        // Into chunks that have been loaded ahead.
        if index % 10 == 0 {
            site.wait(mirror.write(offset as u64 + 100, "written".into())).unwrap();
            image[offset + 100..][..7].copy_from_slice(b"written");
        }
        assert!(site.wait(mirror.read(offset as u64, 5000)).unwrap() == image[offset..][..5000], "{offset}");
    }
    assert!(mirror.fetched_bytes() > fetched);
    site.expect(&mirror, &image);
}

#[test]
fn a_chunk_that_the_server_has_lost_is_read_once_it_is_healed_or_back() {
    for comes_back in [false, true] {
        let site = Site::start();
        let mut packs = files_below(&site.server.setup.store().join("packs"));
        packs.retain(|pack| pack.metadata().unwrap().len() > 4096);
        packs.iter().for_each(|pack| fs::rename(pack, pack.with_extension("away")).unwrap());
        assert!(!crate::cli::Desk::of("admin", site.server.url("/")).run("scrub @").status.success());
        let mirror = site.open(site.settings("vm.raw", "cache"));
        assert_eq!(site.wait(mirror.read(0, 10)).unwrap_err().kind(), ErrorKind::Damaged);
        if comes_back {
            packs.iter().for_each(|pack| fs::rename(pack.with_extension("away"), pack).unwrap());
        } else {
            site.desk.run("cp --no-delta image @again").succeeds();
        }
        site.expect(&mirror, &site.image);
    }
}

#[test]
fn a_small_cache_keeps_its_bound() {
    let site = Site::start();
    for limit in [0, MIB as u64] {
        let folder = site.desk.folder.path("small");
        let mirror = site.open(Settings::new(site.url("vm.raw"), Cache::open(&folder, limit).unwrap()));
        site.expect(&mirror, &site.image);
        assert!((limit / 2..=limit + 4096).contains(&stored_bytes(&folder)), "{}", stored_bytes(&folder));
    }
}

#[test]
fn sequential_reads_and_a_recorded_boot_prefetch() {
    let site = Site::start();
    let reader = site.open(site.settings("vm.raw", "sequential"));
    for offset in (0..2432 * KIB).step_by(64 * KIB) {
        site.wait(reader.read(offset as u64, 64 * KIB)).unwrap();
    }
    wait_for("the read-ahead", || (reader.fetched_bytes() > (2432 + 192) << 10).then_some(()));

    let boot = |mirror: &blobferry_vm_mirror::Mirror| {
        for offset in [8 * MIB, 0, 6 * MIB, 2 * MIB] {
            assert!(
                site.wait(mirror.read(offset as u64, 8192)).unwrap() == site.image[offset..offset + 8192]
            );
        }
    };
    let recorder = site.open(site.settings("vm.raw", "first").record_hint(Duration::from_hours(1)));
    boot(&recorder);
    site.wait(recorder.close()).unwrap();
    site.desk.run("clone @vm.raw @clone.raw").succeeds();
    let later = site.open(site.settings("clone.raw", "second"));
    wait_for("the hinted chunks", || (later.fetched_bytes() == recorder.fetched_bytes()).then_some(()));
    boot(&later);
    assert_eq!(later.fetched_bytes(), recorder.fetched_bytes());
}
