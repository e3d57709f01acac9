//! Local files: private, replaced atomically, and never touched on an async thread.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use blobferry_client::{Error, ErrorKind, Result};

/// Names the path of a failed operation.
pub(crate) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|error| {
            Error::new(error.kind().into(), format!("local path {}: {error}", path.display()))
        })
    }
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(interrupted)?
}

pub(crate) fn interrupted(error: tokio::task::JoinError) -> Error {
    Error::new(ErrorKind::Other, format!("the mirror was interrupted: {error}"))
}

pub(crate) fn make_private_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

pub(crate) fn private_file() -> OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o600);
    options
}

/// Makes the name of `path` durable.
pub(crate) fn sync_name(path: &Path) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new(".")))?.sync_all()
}

/// Durably gives `path` this content. A crash leaves the old content or the new.
pub(crate) fn replace(path: &Path, content: &[u8]) -> io::Result<File> {
    let temporary = path.with_extension("new");
    let mut file = private_file().create(true).truncate(true).open(&temporary)?;
    file.write_all(content)?;
    file.sync_all()?;
    let renamed = fs::rename(&temporary, path).and_then(|()| sync_name(path));
    renamed.map(|()| file).map_err(|error| io::Error::new(error.kind(), Unsettled(error)))
}

#[derive(Debug)]
struct Unsettled(io::Error);

impl std::fmt::Display for Unsettled {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Unsettled {}

/// Whether [`replace`] has failed so late that a crash may leave the new content all the same.
pub(crate) fn is_unsettled(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<Unsettled>())
}
