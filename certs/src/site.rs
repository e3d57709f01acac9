//! A server's host credential, CAs and grid-mapfile, which may change while it runs.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::ca_folder::CaFolder;
use crate::files::Stamp;
use crate::{Acceptor, Credential, GridMap, GsiError, LoadError, TlsVersions, TrustStore};

/// Files that never come to rest are read after this many looks all the same.
const MAX_RESTLESS_LOOKS: u32 = 10;

/// What logins are judged by. Clones share their state.
#[derive(Clone, Debug)]
pub struct Site(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    state: Mutex<Arc<SiteState>>,
    source: Mutex<Option<(SiteFiles, [Watch; 3])>>,
}

/// A [`Site`] at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SiteState {
    /// The host certificate and its key.
    pub credential: Credential,
    /// The CAs whose users may log in.
    pub trust: TrustStore,
    /// The accounts of those users.
    pub gridmap: Arc<GridMap>,
    /// Starts GSI logins with that credential and trust.
    #[doc(hidden)]
    pub acceptor: Acceptor,
}

/// Where a [`Site`] lies.
#[derive(Clone, Debug)]
pub struct SiteFiles {
    host_cert: PathBuf,
    host_key: PathBuf,
    ca_dir: PathBuf,
    gridmap: PathBuf,
}

/// One part of a site that was read again.
#[derive(Debug)]
#[non_exhaustive]
pub struct Reload {
    /// The part's name, for a log.
    pub part: &'static str,
    /// Warnings about single files or lines, or why the part stays as it was.
    pub outcome: Result<Vec<String>, LoadError>,
}

#[derive(Clone, Copy)]
enum Part {
    Host,
    Cas,
    GridMap,
}

const PARTS: [(Part, &str); 3] =
    [(Part::Host, "host certificate"), (Part::Cas, "CA folder"), (Part::GridMap, "grid-mapfile")];

type Stamps = Vec<(Option<Stamp>, PathBuf)>;

#[derive(Debug)]
struct Watch {
    read: Stamps,
    seen: Stamps,
    restless_looks: u32,
}

impl SiteFiles {
    /// The PEM host certificate and key, the hashed CA folder, and the grid-mapfile.
    pub fn new(host_cert: PathBuf, host_key: PathBuf, ca_dir: PathBuf, gridmap: PathBuf) -> Self {
        Self { host_cert, host_key, ca_dir, gridmap }
    }

    fn stamps(&self, part: Part) -> Stamps {
        let paths = match part {
            Part::Host => vec![self.host_cert.clone(), self.host_key.clone()],
            Part::Cas => CaFolder::paths(&self.ca_dir),
            Part::GridMap => vec![self.gridmap.clone()],
        };
        paths.into_iter().map(|path| (Stamp::of(&path), path)).collect()
    }

    fn unusable_host(&self, error: GsiError) -> LoadError {
        LoadError::invalid(self.host_cert.display(), error)
    }

    /// `state` with one part read again.
    fn reread(&self, part: Part, mut state: SiteState) -> Result<SiteState, LoadError> {
        match part {
            Part::Host => {
                state.credential = Credential::load(&self.host_cert, &self.host_key)?;
                state.acceptor = Acceptor::new(&state.credential, &state.trust, TlsVersions::default())
                    .map_err(|error| self.unusable_host(error))?;
            }
            Part::Cas => {
                state.trust = state.trust.reread(&self.ca_dir)?;
                state.acceptor = state.acceptor.trusting(&state.trust);
            }
            Part::GridMap => {
                state.gridmap = GridMap::load_good_lines(&self.gridmap)?.into();
                if state.gridmap.is_cut_short {
                    let why = "its last line is bad and has no line end, so the file may be cut short";
                    return Err(LoadError::invalid(self.gridmap.display(), why));
                }
            }
        }
        Ok(state)
    }
}

impl Site {
    /// A site that never changes. Fails if the credential is not valid now.
    pub fn fixed(credential: Credential, trust: TrustStore, gridmap: GridMap) -> Result<Self, GsiError> {
        let acceptor = Acceptor::new(&credential, &trust, TlsVersions::default())?;
        let state = Arc::new(SiteState { credential, trust, gridmap: gridmap.into(), acceptor });
        Ok(Self(Arc::new(Inner { state: state.into(), source: None.into() })))
    }

    /// Reads the files, and remembers them for [`reload`](Self::reload) and [`poll`](Self::poll).
    pub fn load(files: SiteFiles) -> Result<Self, LoadError> {
        let watches =
            PARTS.map(|(part, _)| Watch { read: files.stamps(part), seen: vec![], restless_looks: 0 });
        let credential = Credential::load(&files.host_cert, &files.host_key)?;
        let (trust, gridmap) = (TrustStore::load(&files.ca_dir)?, GridMap::load_good_lines(&files.gridmap)?);
        let site = Self::fixed(credential, trust, gridmap).map_err(|error| files.unusable_host(error))?;
        *site.0.source.lock() = Some((files, watches));
        Ok(site)
    }

    /// The state that is in force.
    pub fn current(&self) -> Arc<SiteState> {
        self.0.state.lock().clone()
    }

    /// Reads every part again now. It blocks.
    pub fn reload(&self) -> Vec<Reload> {
        self.update(|_, _, _| true)
    }

    /// Reads the CA folder again now. It blocks.
    pub fn reload_cas(&self) -> Result<(), LoadError> {
        let reloads = self.update(|part, _, _| matches!(part, Part::Cas));
        reloads.into_iter().try_for_each(|reload| reload.outcome.map(drop))
    }

    /// Reads the parts that have changed, once two calls in a row find them the same: a file that is
    /// still being written may look whole. It blocks.
    pub fn poll(&self) -> Vec<Reload> {
        self.update(|_, watch, now| {
            watch.restless_looks += u32::from(watch.read != *now);
            watch.read != *now && (watch.seen == *now || watch.restless_looks > MAX_RESTLESS_LOOKS)
        })
    }

    fn update(&self, is_due: impl Fn(Part, &mut Watch, &Stamps) -> bool) -> Vec<Reload> {
        let mut source = self.0.source.lock();
        let Some((files, watches)) = &mut *source else { return Vec::new() };
        let mut reloads = Vec::new();
        for ((part, name), watch) in PARTS.into_iter().zip(watches) {
            let stamps = files.stamps(part);
            if is_due(part, watch, &stamps) {
                (watch.read, watch.restless_looks) = (stamps.clone(), 0);
                let outcome = files.reread(part, SiteState::clone(&self.current())).map(|state| {
                    let warnings = match part {
                        Part::Host => Vec::new(),
                        Part::Cas => state.trust.warnings().to_vec(),
                        Part::GridMap => state.gridmap.warnings().to_vec(),
                    };
                    *self.0.state.lock() = state.into();
                    warnings
                });
                reloads.push(Reload { part: name, outcome });
            }
            watch.seen = stamps;
        }
        reloads
    }
}
