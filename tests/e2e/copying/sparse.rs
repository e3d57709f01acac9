//! Resumes and checks cost what the data does, and what is given up is cleared away.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::PathBuf,
    process::Command,
    time::{Duration, SystemTime},
};

use super::{report_of, start};
use crate::{
    cli::Desk,
    harness::{
        data::{KIB, MIB, files_below, noise},
        process::{Launch, wait_for},
        server::{Dsi, Setup},
    },
};

fn with_records(desk: &Desk, line: &str) -> Command {
    let mut command = desk.command(line);
    command.env("XDG_STATE_HOME", desk.folder.path("state"));
    command
}

/// Returns the copy's record, which has some ranges.
fn kill_midway(desk: &Desk, pair: &str) -> PathBuf {
    let _client = with_records(desk, &format!("cp --limit-rate 2MiB {pair}")).launch();
    wait_for("a record with ranges", || {
        let mut records =
            fs::read_dir(desk.folder.path("state/blobferry/resume")).ok()?.flatten().map(|it| it.path());
        records.find(|path| {
            path.extension().is_some() && fs::read_to_string(path).is_ok_and(|it| it.contains("[["))
        })
    })
}

/// To hash all of the file would take each end ten minutes, far beyond the harness's patience.
#[test]
fn a_sparse_tebibyte_is_resumed_verified_and_synced_by_its_data() {
    let server = Setup::new(Dsi::Blob).flags(&["--marker-interval", "200ms"]).start();
    let desk = Desk::new(server.url(""));
    let file = File::create(desk.folder.path("up")).unwrap();
    file.set_len(1 << 40).unwrap();
    for index in 0..300 {
        file.write_all_at(&noise(index, 64 * KIB), index * 3_000_000_001).unwrap();
    }
    for pair in ["up @disk", "@disk down"] {
        kill_midway(&desk, pair);
        let report = report_of(&mut with_records(&desk, &format!("cp {pair}")));
        assert!(report["resumed"].as_u64() > Some(0), "{report}");
    }
    desk.run("cp --verify down @twin").succeeds();
    for pair in ["up @twin", "@disk @twin"] {
        assert_eq!(desk.json(&format!("cp --sync=checksum {pair}"))["unchanged"], 1);
    }
    // One byte, in what is a hole at the other end.
    file.write_all_at(b"x", (1 << 40) - 77).unwrap();
    assert_eq!(desk.json("cp --sync=checksum up @disk")["files"], 1);
    assert_eq!(desk.json("cp --sync=checksum --verify -p 3 @disk down")["files"], 1);
    let mut found = [0];
    File::open(desk.folder.path("down")).unwrap().read_exact_at(&mut found, (1 << 40) - 77).unwrap();
    assert_eq!(&found, b"x");
}

#[test]
fn a_record_expires_after_a_week_with_its_download() {
    let (_server, desk) = start();
    desk.folder.write("up", &noise(1, 24 * MIB));
    desk.run("cp up @file").succeeds();
    fs::create_dir(desk.folder.path("down")).unwrap();
    let record = kill_midway(&desk, "--no-delta @file down");
    let foreign = desk.folder.write("state/blobferry/resume/notes.json", b"{}");
    for (days, is_kept) in [(6, true), (8, false)] {
        for path in [&record, &foreign] {
            File::open(path)
                .unwrap()
                .set_modified(SystemTime::now() - Duration::from_hours(24 * days))
                .unwrap();
        }
        with_records(&desk, "cp --length 1 @file other").run().succeeds();
        let parts = files_below(&desk.folder.path("down")).len();
        assert_eq!((record.exists(), parts, foreign.exists()), (is_kept, is_kept.into(), true));
    }
}
