//! Who may do what: every operation, for every kind of principal. Each protocol runs this same table
//! through [`check`], with a function that performs an operation in its own way.

use std::sync::Arc;

use blobferry_dsi::{
    Backend, Depth, KeyEntry, Policy, Share, Storage, StorePath, UploadOptions, User, VersionInfo,
    layout::Access, list_keys,
};

use self::{Op::*, Place::*, Who::*};

/// The kinds of principal. The folder that an operation acts in is alice's, or lies in `/public`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Who {
    Admin,
    /// alice.
    Owner,
    /// bob, with whom alice has shared her folder for writing.
    Writer,
    /// bob, with whom alice has shared her folder for reading.
    Reader,
    /// bob, with no share.
    Stranger,
    Anonymous,
    /// bob, in groups that are named like the administrator and the owner.
    StrangerInGroups,
    /// bob, whose scope names every action everywhere.
    StrangerWithWideScope,
    /// alice, whose scope is to read, write and manage in the folder.
    OwnerInFolder,
    /// alice, whose scope is to read everywhere.
    OwnerReadOnly,
    /// alice, whose scope is to write in the folder.
    OwnerWriteOnly,
    /// alice, whose scope is a folder with a name that is the start of this one's.
    OwnerElsewhere,
    /// alice, whose unlimited scope has ended.
    OwnerExpired,
    /// The administrator, whose scope is to read, write and manage everywhere.
    AdminOfFilesOnly,
}

/// Those that a credential without groups or a scope can be.
pub(crate) const UNSCOPED: &[Who] = &[Admin, Owner, Writer, Reader, Stranger, Anonymous];

/// The folder holds `file`, which has two versions and is shared with jane, and the folder `empty`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Stat,
    List,
    ListPage,
    Download,
    DownloadOldVersion,
    Checksum,
    Status,
    Versions,
    Watch,
    Diff,
    Locate,
    ShowPolicy,
    Usage,
    ReadChunks,
    ReadHint,
    Pin,
    Upload,
    Put,
    UploadStriped,
    ChunkSize,
    SetHint,
    MakeFolder,
    RemoveFolder,
    RemoveFile,
    SetTime,
    SetMode,
    Rename,
    CloneFile,
    Merge,
    Rollback,
    /// With `file` as its base.
    UploadDelta,
    /// On the condition that it replaces the latest version of `file`.
    UploadReplacing,
    /// From [`OUTSIDE`] into the folder.
    CloneFromOutside,
    /// From `file` to the folder's path with `-moved` added.
    RenameToOutside,
    DeleteVersion,
    Prune,
    Purge,
    SetPolicy,
    GiveShare,
    EndShare,
    ListShares,
    OwnQuota,
    /// That of jane.
    OthersQuota,
    SetQuota,
    Revert,
    Collect,
    RemoveUnknown,
    Scrub,
    ListProviders,
    Backup,
    ListUsers,
    // From here on the argument is one that is refused after the check of rights: see `ALWAYS_FAILING`.
    AddProvider,
    DrainProvider,
    AddUser,
    SetPassword,
    IssueCertificate,
    RevokeCertificates,
    RemoveUser,
}

/// These are tried with the argument `No/Such`, so that one who may do them gets another error.
const ALWAYS_FAILING: &[Op] =
    &[AddProvider, DrainProvider, AddUser, SetPassword, IssueCertificate, RevokeCertificates, RemoveUser];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Home,
    Public,
}

/// A file of alice's that is in no share and no scope of a folder.
pub(crate) const OUTSIDE: &str = "/home/alice/outside";

const READ_FILES: &[Op] = &[Stat, List, ListPage, Download, Checksum];
const READ_VERSIONS: &[Op] =
    &[DownloadOldVersion, Status, Versions, Watch, Diff, Locate, ShowPolicy, Usage, ReadChunks, ReadHint];
const WRITE_FILES: &[Op] = &[Upload, Put, MakeFolder, RemoveFolder, RemoveFile, SetTime, SetMode];
const WRITE_CHUNKS: &[Op] = &[UploadStriped, ChunkSize, SetHint];
const READ_AND_WRITE: &[Op] = &[Rename, CloneFile, Merge, Rollback, UploadDelta, UploadReplacing];
const MANAGE: &[Op] = &[DeleteVersion, Prune, Purge, SetPolicy, GiveShare, EndShare];
const ADMINISTER: &[Op] =
    &[OthersQuota, SetQuota, Revert, Collect, RemoveUnknown, Scrub, ListProviders, Backup, ListUsers];

/// Every user whose scope lets them read everywhere.
const USERS: &[Who] = &[
    Admin,
    Owner,
    Writer,
    Reader,
    Stranger,
    StrangerInGroups,
    StrangerWithWideScope,
    OwnerReadOnly,
    AdminOfFilesOnly,
];

/// Operations, where they act, and who may do them. Everybody else is denied.
type Row = (&'static [&'static [Op]], Place, &'static [&'static [Who]]);

#[rustfmt::skip]
const TABLE: &[Row] = &[
    (&[READ_FILES, READ_VERSIONS, &[Pin]],    Home,   &[&[Admin, AdminOfFilesOnly, Owner, OwnerInFolder, Writer, Reader, OwnerReadOnly]]),
    (&[WRITE_FILES, WRITE_CHUNKS],            Home,   &[&[Admin, AdminOfFilesOnly, Owner, OwnerInFolder, Writer, OwnerWriteOnly]]),
    (&[READ_AND_WRITE],                       Home,   &[&[Admin, AdminOfFilesOnly, Owner, OwnerInFolder, Writer]]),
    (&[MANAGE],                               Home,   &[&[Admin, AdminOfFilesOnly, Owner, OwnerInFolder]]),
    (&[&[CloneFromOutside, RenameToOutside]], Home,   &[&[Admin, AdminOfFilesOnly, Owner]]),

    (&[READ_FILES, READ_VERSIONS],            Public, &[USERS, &[OwnerInFolder, Anonymous]]),
    (&[&[Pin]],                               Public, &[USERS, &[OwnerInFolder]]),
    (&[WRITE_FILES, WRITE_CHUNKS, READ_AND_WRITE, MANAGE, &[CloneFromOutside, RenameToOutside]],
                                              Public, &[&[Admin, AdminOfFilesOnly]]),

    // These act on the store as a whole, so the place makes no difference.
    (&[&[ListShares]],                        Home,   &[USERS, &[Anonymous]]),
    (&[&[OwnQuota]],                          Home,   &[USERS]),
    (&[ADMINISTER, ALWAYS_FAILING],           Home,   &[&[Admin]]),
];

/// What became of an attempt.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Done,
    Denied,
    /// Any other error, in words.
    Failed(String),
    /// The protocol or the backend has no such operation.
    NotOffered,
}

impl Who {
    /// The account.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Admin | AdminOfFilesOnly => "admin",
            Owner | OwnerInFolder | OwnerReadOnly | OwnerWriteOnly | OwnerElsewhere | OwnerExpired => "alice",
            Writer | Reader | Stranger | StrangerInGroups | StrangerWithWideScope => "bob",
            Anonymous => "anonymous",
        }
    }
}

/// Has each of `principals` attempt every operation of the table in a prepared folder of `backend`. Asserts
/// the answers, and that a denied attempt leaves the folder as it was. Returns the operations that
/// were offered to somebody, and those that never were.
pub(crate) async fn check(
    backend: &dyn Backend,
    principals: &[Who],
    mut attempt: impl AsyncFnMut(Who, Op, &StorePath) -> Answer,
) -> (Vec<Op>, Vec<Op>) {
    let mut folders = Folders::new(backend).await;
    let (mut offered, mut not_offered, mut wrong) = (Vec::new(), Vec::new(), Vec::new());
    for &who in principals {
        // A backend without versions has no shares.
        if matches!(who, Writer | Reader) && folders.admin.versioned().is_none() {
            continue;
        }
        for &(ops, place, allowed) in TABLE {
            let is_allowed = allowed.concat().contains(&who);
            let (mut folder, mut before) = folders.prepare(place, who).await;
            for op in ops.concat() {
                let answer = attempt(who, op, &folder).await;
                let has_changed = folders.state(&folder).await != before;
                let is_right = match &answer {
                    Answer::Done => is_allowed && !ALWAYS_FAILING.contains(&op),
                    Answer::Failed(_) => is_allowed && ALWAYS_FAILING.contains(&op),
                    Answer::Denied => !is_allowed && !has_changed,
                    Answer::NotOffered => true,
                };
                if !is_right {
                    wrong.push(format!("{who:?} {op:?} in {place:?}: {answer:?}, changed: {has_changed}"));
                }
                let list = if answer == Answer::NotOffered { &mut not_offered } else { &mut offered };
                list.extend(Some(op).filter(|op| !list.contains(op)));
                if has_changed {
                    (folder, before) = folders.prepare(place, who).await;
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    not_offered.retain(|op| !offered.contains(op));
    assert_eq!(offered.len() + not_offered.len(), RemoveUser as usize + 1, "the table lacks an operation");
    (offered, not_offered)
}

/// The entries of a folder, and the versions, policy and shares of its `file`.
type State = (Vec<KeyEntry>, Option<(Vec<VersionInfo>, Policy, Vec<Share>)>);

/// Makes the folders that operations are tried in, directly in the backend.
struct Folders {
    admin: Arc<dyn Storage>,
    count: usize,
}

impl Folders {
    async fn new(backend: &dyn Backend) -> Self {
        backend.login(&User::new("alice")).await.unwrap();
        let admin = backend.login(&User::admin("admin")).await.unwrap();
        admin.put(&StorePath::parse(OUTSIDE).unwrap(), "x".into(), UploadOptions::default()).await.unwrap();
        Self { admin, count: 0 }
    }

    async fn prepare(&mut self, place: Place, who: Who) -> (StorePath, State) {
        self.count += 1;
        let top = if place == Home { "/home/alice" } else { "/public" };
        let folder = StorePath::parse(&format!("{top}/case-{}", self.count)).unwrap();
        let file = folder.join("file").unwrap();
        self.admin.create_dir(&folder).await.unwrap();
        self.admin.create_dir(&folder.join("empty").unwrap()).await.unwrap();
        for content in ["one", "two"] {
            self.admin.put(&file, content.into(), UploadOptions::default()).await.unwrap();
        }
        if let Some(versioned) = self.admin.versioned() {
            versioned.share(&file, "jane", Some(Access::Read)).await.unwrap();
            if place == Home && matches!(who, Writer | Reader) {
                let access = if who == Writer { Access::Write } else { Access::Read };
                versioned.share(&folder, "bob", Some(access)).await.unwrap();
            }
        }
        let state = self.state(&folder).await;
        (folder, state)
    }

    async fn state(&self, folder: &StorePath) -> State {
        let entries = list_keys(&*self.admin, folder, Depth::Recursive, "", 9).await.unwrap();
        let file = folder.join("file").unwrap();
        let history = async {
            let versioned = self.admin.versioned()?;
            let versions = versioned.versions(&file, 0, 9).await.ok()?;
            let policy = versioned.policy(&file).await.ok()?.0;
            let mut shares = versioned.shares(usize::MAX).await.unwrap();
            shares.retain(|share| share.path.starts_with(folder));
            Some((versions, policy, shares))
        };
        (entries, history.await)
    }
}
