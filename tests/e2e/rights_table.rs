//! The table of rights that all protocols share, over GridFTP.

#[path = "../../access/tests/access/table.rs"]
#[expect(dead_code, reason = "no credential of GridFTP has groups or a scope")]
mod table;

use std::{
    collections::HashMap,
    io::{Read, Write},
    net::Shutdown,
    sync::Arc,
};

use blobferry_blob_backend::BlobBackend;
use blobferry_certs::{Site, SiteFiles};
use blobferry_dsi::StorePath;
use blobferry_ftp_proto::delta::Question;
use blobferry_ftp_server::{Config, Server};
use table::{Answer, OUTSIDE, Op, UNSCOPED, Who};

use crate::harness::{
    data::Scratch,
    pki,
    raw::{Blocks, Control, Reply, connect},
};

#[tokio::test(flavor = "multi_thread")]
async fn the_table_holds_over_gridftp() {
    let [cert, key, ca_dir, gridmap] =
        ["host.pem", "host.key", "certificates", "grid-mapfile"].map(pki::file);
    let mut config = Config::new(Site::load(SiteFiles::new(cert, key, ca_dir, gridmap)).unwrap());
    (config.admins, config.anonymous) = (vec!["admin".to_owned()], true);
    let scratch = Scratch::new();
    let backend = Arc::new(
        BlobBackend::open(blobferry_blob_backend::Config::new(scratch.path("store"))).await.unwrap(),
    );
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(Server::new(config, backend.clone()).run(listener, std::future::pending()));

    let mut sessions = HashMap::new();
    // The blocking client holds up only this thread, which is none of the runtime's workers.
    let attempt = async |who: Who, op, folder: &StorePath| {
        let control = sessions.entry(who.name()).or_insert_with(|| log_in(port, who));
        match perform(control, op, folder) {
            None => Answer::NotOffered,
            Some(reply) if reply.code < 400 => Answer::Done,
            Some(reply) if reply.text.contains("Permission denied") => Answer::Denied,
            Some(reply) => Answer::Failed(reply.text),
        }
    };
    let (_, not_offered) = table::check(&*backend, UNSCOPED, attempt).await;
    assert_eq!(not_offered, [Op::ListPage, Op::Put, Op::UploadStriped]);
}

fn log_in(port: u16, who: Who) -> Control {
    if who != Who::Anonymous {
        return Control::login(port, who.name());
    }
    let mut control = Control::connect(port);
    control.ask("USER anonymous").is(331);
    control.ask("PASS guest").is(230);
    control
}

fn perform(control: &mut Control, op: Op, folder: &StorePath) -> Option<Reply> {
    let (file, new, old) =
        (format!("{folder}/file"), format!("{folder}/new"), format!("{folder}/.versions/file/1"));
    let mut ask_chunks = |question: Question| transfer(control, "ERET CHUNKS", &question.encode());
    let command = match op {
        Op::ListPage | Op::Put | Op::UploadStriped => return None,
        Op::ReadChunks => return Some(ask_chunks(Question::Open(file))),
        Op::ReadHint => return Some(ask_chunks(Question::Hint(file))),
        Op::SetHint => return Some(ask_chunks(Question::SetHint(file, "hint".into()))),
        Op::List => return Some(transfer(control, &format!("MLSD {folder}"), b"")),
        Op::Download => return Some(transfer(control, &format!("RETR {file}"), b"")),
        Op::DownloadOldVersion => return Some(transfer(control, &format!("RETR {old}"), b"")),
        Op::Backup => return Some(transfer(control, "ERET BACKUP", b"")),
        Op::Upload => return Some(control.store(&new, b"new")),
        Op::UploadReplacing => {
            let command = format!("ESTO WRITE path={file} replaces={folder}/.versions/file/2");
            return Some(transfer(control, &command, b"new"));
        }
        Op::UploadDelta => {
            let mut no_blocks = Vec::new();
            no_blocks.end_of_file(1);
            control.ask("MODE E").is(200);
            let reply = transfer(control, &format!("ESTO DELTA path={new} size=0 base0={file}"), &no_blocks);
            control.ask("MODE S").is(200);
            return Some(reply);
        }
        Op::Rename | Op::RenameToOutside => {
            // RNTO repeats a refusal of RNFR.
            let _ = control.ask(&format!("RNFR {file}"));
            if op == Op::Rename { format!("RNTO {new}") } else { format!("RNTO {folder}-moved") }
        }
        Op::Stat => format!("MLST {file}"),
        Op::Checksum => format!("CKSM MD5 0 -1 {file}"),
        Op::Status => format!("SITE STATUS path={file}"),
        Op::Versions => format!("SITE VERSIONS path={file}"),
        Op::Watch => format!("SITE WATCH path={file} after=1"),
        Op::Diff => format!("SITE DIFF from={old} path={file}"),
        Op::Locate => format!("SITE LOCATE path={file}"),
        Op::ShowPolicy => format!("SITE POLICY path={file}"),
        Op::Usage => format!("SITE USAGE path={folder}"),
        Op::Pin => format!("SITE PIN path={file} holder=test lease_ms=1000"),
        Op::ChunkSize => format!("SITE CHUNKSIZE path={new}"),
        Op::MakeFolder => format!("MKD {new}"),
        Op::RemoveFolder => format!("RMD {folder}/empty"),
        Op::RemoveFile => format!("DELE {file}"),
        Op::SetTime => format!("MFMT 20200101000000 {file}"),
        Op::SetMode => format!("SITE CHMOD 600 {file}"),
        Op::CloneFile => format!("SITE CLONE from={file} path={new}"),
        Op::CloneFromOutside => format!("SITE CLONE from={OUTSIDE} path={new}"),
        Op::Merge => format!("SITE MERGE from={file} path={new}"),
        Op::Rollback => format!("SITE ROLLBACK path={file} version=1"),
        Op::DeleteVersion => format!("SITE RMVERSION path={file} version=1"),
        Op::Prune => format!("SITE PRUNE path={file} before=2"),
        Op::Purge => format!("SITE PURGE path={file}"),
        Op::SetPolicy => format!("SITE SETPOLICY path={file} keep_last=5"),
        Op::GiveShare => format!("SITE SHARE path={file} user=carol access=write"),
        Op::EndShare => format!("SITE UNSHARE path={file} user=jane"),
        Op::ListShares => "SITE SHARES limit=1".into(),
        Op::OwnQuota => "SITE QUOTA".into(),
        Op::OthersQuota => "SITE QUOTA user=jane".into(),
        Op::SetQuota => "SITE SETQUOTA user=jane bytes=1".into(),
        Op::Revert => "SITE REVERT user=jane since=2020-01-01T00:00:00Z".into(),
        Op::Collect => "SITE GC".into(),
        Op::RemoveUnknown => "SITE GC remove_unknown=true".into(),
        Op::Scrub => "SITE SCRUB".into(),
        Op::ListProviders => "SITE PROVIDERS".into(),
        Op::AddProvider => "SITE ADDPROVIDER location=No/Such".into(),
        Op::DrainProvider => "SITE DRAINPROVIDER name=No/Such".into(),
        Op::ListUsers => "SITE USER LIST".into(),
        Op::AddUser => "SITE USER ADD No/Such".into(),
        Op::SetPassword => "SITE USER PASSWD No/Such".into(),
        Op::IssueCertificate => "SITE USER ISSUE No/Such AAEC".into(),
        Op::RevokeCertificates => "SITE USER REVOKE No/Such".into(),
        Op::RemoveUser => "SITE USER REMOVE No/Such".into(),
    };
    Some(control.ask(&command))
}

/// Runs `command` with one data connection, on which it sends `input` and reads whatever comes.
fn transfer(control: &mut Control, command: &str, input: &[u8]) -> Reply {
    let mut data = connect(control.passive());
    control.send(command);
    let opening = control.reply();
    if opening.code >= 400 {
        return opening;
    }
    data.write_all(input).unwrap();
    if !input.is_empty() {
        data.shutdown(Shutdown::Write).unwrap();
    }
    // After a refusal the connection may be reset. That of a MODE E upload stays open.
    if !command.starts_with("ESTO") {
        let _ = data.read_to_end(&mut Vec::new());
    }
    control.verdict()
}
