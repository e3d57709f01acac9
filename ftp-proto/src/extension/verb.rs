/// What a backend must offer for a verb to work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Capability {
    /// It keeps versions.
    Versions,
    /// It looks after its space.
    Upkeep,
    /// It writes striped uploads, and the client is a front end.
    Node,
    /// It moves chunks.
    Deltas,
    /// Any will do.
    Any,
    /// Any will do, if the server has a QUIC port.
    Quic,
}

macro_rules! verbs {
    ($($(#[$doc:meta])* $verb:ident: $capability:ident, $name:literal, $keys:literal;)*) => {
        /// What a [`Call`](super::Call) asks for.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Verb {
            $($(#[$doc])* $verb,)*
        }

        impl Verb {
            /// Every verb.
            pub const ALL: &[Self] = &[$(Self::$verb),*];

            /// The two words that start the command, and that FEAT lists.
            pub fn name(self) -> &'static str {
                match self { $(Self::$verb => $name,)* }
            }

            /// The name and the keys; optional ones are in brackets.
            pub fn usage(self) -> &'static str {
                match self { $(Self::$verb => concat!($name, " ", $keys).trim_ascii_end(),)* }
            }

            /// What the verb needs of the backend.
            pub fn capability(self) -> Capability {
                match self { $(Self::$verb => Capability::$capability,)* }
            }
        }
    };
}

verbs! {
    /// Downloads a backup of the catalog.
    Backup: Upkeep, "ERET BACKUP", "";
    /// Answers questions about chunks on a data connection.
    Chunks: Deltas, "ERET CHUNKS", "";
    /// Sends one data node's share of a download.
    SendStripe: Node, "ERET STRIPE", "path= start= length= node= nodes= [identity=]";
    /// Receives one data node's share of an upload.
    StoreStripe: Node, "ESTO STRIPE", "path= ticket=";
    /// Uploads chunks, ranges of other versions and zeros.
    Delta: Deltas, "ESTO DELTA", "path= size= [base0=] [base1=] [base2=] [base3=] [expect=] [replaces=] [message=]";
    /// Uploads with a condition or a message.
    Write: Versions, "ESTO WRITE", "path= [offset=] [append=] [expect=] [replaces=] [message=]";
    /// Tells how an upload is cut.
    ChunkSize: Deltas, "SITE CHUNKSIZE", "path=";
    /// Adds a provider.
    AddProvider: Upkeep, "SITE ADDPROVIDER", "location=";
    /// Makes one version the next of another file.
    Clone: Versions, "SITE CLONE", "from= path= [expect=] [replaces=] [message=]";
    /// Lists the ranges in which two versions differ.
    Diff: Versions, "SITE DIFF", "from= path= [offset=] [limit=]";
    /// Looks for a version by its content.
    Find: Deltas, "SITE FIND", "size= [fingerprint=]";
    /// Empties and removes a provider.
    DrainProvider: Upkeep, "SITE DRAINPROVIDER", "name=";
    /// Frees what nothing needs.
    Gc: Upkeep, "SITE GC", "[remove_unknown=]";
    /// Lists where ranges are kept.
    Locate: Versions, "SITE LOCATE", "path= [offset=] [length=] [limit=]";
    /// Lays a range of one file over another.
    Merge: Versions, "SITE MERGE", "from= path= [start=] [length=] [offset=] [expect=] [replaces=] [message=]";
    /// Keeps a version readable for a time.
    Pin: Deltas, "SITE PIN", "path= holder= lease_ms=";
    /// Lets small uploads overlap.
    Pipeline: Any, "SITE PIPELINE", "";
    /// Shows a policy.
    Policy: Versions, "SITE POLICY", "path=";
    /// Lists the providers.
    Providers: Upkeep, "SITE PROVIDERS", "";
    /// Deletes the versions before one.
    Prune: Versions, "SITE PRUNE", "path= before=";
    /// Deletes a file with its history.
    Purge: Versions, "SITE PURGE", "path=";
    /// Connects to another server over QUIC.
    QuicConnect: Quic, "SITE QUICCONNECT", "address= name=";
    /// Waits for a peer over QUIC.
    QuicListen: Quic, "SITE QUICLISTEN", "";
    /// Shows a quota.
    Quota: Upkeep, "SITE QUOTA", "[user=]";
    /// Deletes what one user wrote since some time.
    Revert: Upkeep, "SITE REVERT", "user= since= [dry_run=]";
    /// Removes many files or empty folders.
    Remove: Versions, "SITE REMOVE", "path= [files=] [folders=]";
    /// Deletes one version.
    RemoveVersion: Versions, "SITE RMVERSION", "path= version=";
    /// Makes a new version equal to an old one.
    Rollback: Versions, "SITE ROLLBACK", "path= version= [expect=] [replaces=] [message=]";
    /// Verifies the store.
    Scrub: Upkeep, "SITE SCRUB", "";
    /// Replaces a policy.
    SetPolicy: Versions, "SITE SETPOLICY", "path= [chunk_size=] [keep_last=] [keep_for_ms=] [replicas=]";
    /// Sets a quota.
    SetQuota: Upkeep, "SITE SETQUOTA", "user= [bytes=]";
    /// Gives a right.
    Share: Versions, "SITE SHARE", "path= user= access=";
    /// Lists rights.
    Shares: Versions, "SITE SHARES", "[after_path=] [after_user=] [limit=]";
    /// Describes a history.
    Status: Versions, "SITE STATUS", "path=";
    /// Names the content of the next upload.
    Tag: Any, "SITE TAG", "value=";
    /// Ends a pin.
    Unpin: Deltas, "SITE UNPIN", "path= holder=";
    /// Ends a right.
    Unshare: Versions, "SITE UNSHARE", "path= user=";
    /// Shows the space that files take.
    Usage: Upkeep, "SITE USAGE", "path=";
    /// Lists versions.
    Versions: Versions, "SITE VERSIONS", "path= [after=] [limit=]";
    /// Waits for new versions.
    Watch: Versions, "SITE WATCH", "path= after= [limit=]";
}

impl Verb {
    /// Each key, and whether it is required.
    pub(super) fn keys(self) -> impl Iterator<Item = (&'static str, bool)> {
        self.usage().split(' ').skip(2).map(|key| (key.trim_matches(['[', '=', ']']), !key.starts_with('[')))
    }
}
