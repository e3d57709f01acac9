//! The table of rights, run on the storage handle that protocols get.

use std::time::{Duration, SystemTime};

use blobferry_access::{Action, Audit, Login, Principal, Scope};
use blobferry_dsi::{
    Algorithm, Error, ErrorKind, Policy, Result, StorePath, Terms, UploadOptions, layout::Access,
};
use futures::TryStreamExt;

use crate::{
    fixture::{Fixture, path},
    table::{self, Answer, OUTSIDE, Op, UNSCOPED, Who},
};

const WITH_GROUPS_OR_SCOPE: &[Who] = &[
    Who::StrangerInGroups,
    Who::StrangerWithWideScope,
    Who::OwnerInFolder,
    Who::OwnerReadOnly,
    Who::OwnerWriteOnly,
    Who::OwnerElsewhere,
    Who::OwnerExpired,
    Who::AdminOfFilesOnly,
];

#[tokio::test(flavor = "multi_thread")]
async fn the_table_holds_for_users_on_the_blob_backend() {
    assert_eq!(check(&Fixture::blob(|_| {}).await, UNSCOPED).await.1, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_table_holds_for_groups_and_scopes_on_the_blob_backend() {
    assert_eq!(check(&Fixture::blob(|_| {}).await, WITH_GROUPS_OR_SCOPE).await.1, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_table_holds_on_the_posix_backend() {
    let (offered, _) = check(&Fixture::posix().await, &[UNSCOPED, WITH_GROUPS_OR_SCOPE].concat()).await;
    // Twelve operations on files, two renames, and six on users.
    assert_eq!(offered.len(), 20, "{offered:?}");
}

async fn check(fixture: &Fixture, principals: &[Who]) -> (Vec<Op>, Vec<Op>) {
    let attempt = async |who: Who, op, folder: &StorePath| {
        let login =
            fixture.try_log_in(who.name(), Audit::EachCall, |principal| adjust(principal, who, folder));
        match perform(&login.await.unwrap(), op, folder).await {
            None => Answer::NotOffered,
            Some(Ok(())) => Answer::Done,
            Some(Err(error)) if error.kind() == ErrorKind::PermissionDenied => Answer::Denied,
            Some(Err(error)) => Answer::Failed(error.to_string()),
        }
    };
    table::check(&*fixture.backend, principals, attempt).await
}

fn adjust(principal: &mut Principal, who: Who, folder: &StorePath) {
    use Action::*;
    let scope = |actions: &[Action], top: &StorePath| {
        Scope::only(actions.iter().map(|action| (*action, top.clone())))
    };
    let (root, now, hour) = (&StorePath::root(), SystemTime::now(), Duration::from_hours(1));
    principal.scope = match who {
        Who::StrangerWithWideScope => scope(&[Read, Write, Manage, Administer, ManageUsers], root),
        Who::OwnerInFolder => scope(&[Read, Write, Manage], folder).until(now + hour),
        Who::OwnerReadOnly => scope(&[Read], root),
        Who::OwnerWriteOnly => scope(&[Write], folder),
        Who::OwnerElsewhere => scope(&[Read, Write, Manage], &folder.resolve("../case").unwrap()),
        Who::OwnerExpired => Scope::unlimited().until(now).until(now + hour),
        Who::AdminOfFilesOnly => scope(&[Read, Write, Manage], root),
        _ => Scope::unlimited(),
    };
    if who == Who::StrangerInGroups {
        principal.groups = vec!["admin".to_owned(), "alice".to_owned()];
    }
}

/// `None` if the backend has no such operation.
async fn perform(login: &Login, op: Op, folder: &StorePath) -> Option<Result<()>> {
    let at = |name| folder.resolve(name).unwrap();
    let (file, new, old, bad) = (&at("file"), &at("new"), &at(".versions/file/1"), "No/Such");
    let storage = login.storage();
    let (versioned, deltas, upkeep) = (storage.versioned(), storage.deltas(), storage.upkeep());
    let (mut options, terms, now) = (UploadOptions::default(), Terms::default(), SystemTime::now());
    let users = login.manage_users();
    Some(match op {
        Op::Stat => storage.stat(file).await.map(drop),
        Op::List => async { storage.list(folder).await?.try_collect::<Vec<_>>().await.map(drop) }.await,
        Op::ListPage => storage.list_after(folder, "", 1).await.map(drop),
        Op::Download => storage.open(file).await.map(drop),
        Op::DownloadOldVersion => versioned.map(|_| storage)?.open(old).await.map(drop),
        Op::Checksum => storage.checksum(file, Algorithm::Md5, 0..3).await.map(drop),
        Op::Status => versioned?.status(file).await.map(drop),
        Op::Versions => versioned?.versions(file, 0, 9).await.map(drop),
        Op::Watch => versioned?.watch(file, 1, 9).await.map(drop),
        Op::Diff => versioned?.diff(old, file, 0, 9).await.map(drop),
        Op::Locate => versioned?.locate(file, 0..3, 9).await.map(drop),
        Op::ShowPolicy => versioned?.policy(file).await.map(drop),
        Op::Usage => upkeep?.usage(folder).await.map(drop),
        Op::ReadChunks => deltas?.open_chunks(file).await.map(drop),
        Op::ReadHint => deltas?.hint(file).await.map(drop),
        Op::Pin => deltas?.pin(file, "test", Duration::from_secs(1)).await.map(drop),
        Op::Upload => async { storage.upload(new, options).await?.commit().await.map(drop) }.await,
        Op::Put => storage.put(file, "new".into(), options).await.map(drop),
        Op::UploadStriped => storage.stripes()?.upload_striped(new, options).await.map(drop),
        Op::ChunkSize => deltas?.chunk_size(new).await.map(drop),
        Op::SetHint => deltas?.set_hint(file, "hint".into()).await,
        Op::MakeFolder => storage.create_dir(new).await,
        Op::RemoveFolder => storage.remove_dir(&at("empty")).await,
        Op::RemoveFile => storage.remove_file(file).await,
        Op::SetTime => storage.set_modified(file, SystemTime::UNIX_EPOCH).await,
        Op::SetMode => storage.set_mode(file, 0o600).await,
        Op::Rename => storage.rename(file, new).await,
        Op::CloneFile => versioned?.clone_file(file, new, terms).await.map(drop),
        Op::Merge => versioned?.merge(file, 0..1, new, None, terms).await.map(drop),
        Op::Rollback => versioned?.rollback(file, 1, terms).await.map(drop),
        Op::UploadDelta => deltas?.upload_delta(new, options, &[at("file")]).await.map(drop),
        Op::UploadReplacing => {
            options.terms.replaces = versioned.map(|_| Some(at(".versions/file/2")))?;
            storage.put(file, "new".into(), options).await.map(drop)
        }
        Op::CloneFromOutside => versioned?.clone_file(&path(OUTSIDE), new, terms).await.map(drop),
        Op::RenameToOutside => storage.rename(file, &path(&format!("{folder}-moved"))).await,
        Op::DeleteVersion => versioned?.delete_version(file, 1).await,
        Op::Prune => versioned?.prune(file, 2).await.map(drop),
        Op::Purge => versioned?.purge(file).await.map(drop),
        Op::SetPolicy => {
            let mut policy = Policy::default();
            policy.keep_last = 5.try_into().ok();
            versioned?.set_policy(file, policy).await
        }
        Op::GiveShare => versioned?.share(file, "carol", Some(Access::Write)).await,
        Op::EndShare => versioned?.share(file, "jane", None).await,
        Op::ListShares => versioned?.shares(9).await.map(drop),
        Op::OwnQuota => upkeep?.quota(login.principal().user.name()).await.map(drop),
        Op::OthersQuota => upkeep?.quota("jane").await.map(drop),
        Op::SetQuota => upkeep?.set_quota("jane", Some(1)).await,
        Op::Revert => upkeep?.revert("jane", now, false).await.map(drop),
        Op::Collect => upkeep?.collect().await.map(drop),
        Op::RemoveUnknown => upkeep?.remove_unknown().await.map(drop),
        Op::Scrub => upkeep?.scrub().await.map(drop),
        Op::ListProviders => upkeep?.providers().await.map(drop),
        Op::Backup => upkeep?.backup().await.map(drop),
        Op::AddProvider => upkeep?.add_provider(bad).await,
        Op::DrainProvider => upkeep?.drain_provider(bad).await,
        Op::ListUsers => async { users?.list().await.map(drop) }.await,
        Op::AddUser => async { users?.add(bad, None).await }.await,
        Op::SetPassword => async { users?.set_password(bad, None).await }.await,
        Op::IssueCertificate => async { users?.issue(bad, Vec::new()).await.map(drop) }.await,
        Op::RevokeCertificates => async { users?.revoke(bad).await }.await,
        Op::RemoveUser => async { users?.remove(bad).await }.await,
    })
}

/// Both backends check roles themselves, so the table would also hold if `authorize` did not.
#[test]
fn authorize_refuses_by_role_whatever_the_backend_does() {
    use Action::*;
    use blobferry_dsi::User;
    for (user, allowed) in [
        (User::anonymous(), &[Read][..]),
        (User::new("alice"), &[Read, Write, Manage]),
        (User::admin("admin"), &[Read, Write, Manage, Administer, ManageUsers]),
    ] {
        for action in [Read, Write, Manage, Administer, ManageUsers] {
            let outcome =
                blobferry_access::authorize(&Principal::new(user.clone()), action, &path("/public/file"));
            let expected = if allowed.contains(&action) { Ok(()) } else { Err(ErrorKind::PermissionDenied) };
            assert_eq!(outcome.as_ref().map_err(Error::kind).copied(), expected, "{user:?} {action:?}");
        }
    }
}
