//! Operations on names: facts, listings, folders, removal, renaming and checksums.

pub(crate) mod listing;

use blobferry_ftp_proto::{Command, Reply};

use crate::{Client, Entry, EntryKind, Error, ErrorKind, Result, url};

impl Client {
    /// The facts of one file or folder.
    pub async fn stat(&mut self, path: &str) -> Result<Entry> {
        let reply = self.run(Command::Mlst, path).await?;
        let mut entry = Entry::from_facts(reply.items().next()).map_err(|error| error.about(path))?;
        entry.name = url::split(path).map_or(path, |(_, name)| name).into();
        Ok(entry)
    }

    /// Whether `path` exists and is a folder.
    pub async fn is_dir(&mut self, path: &str) -> Result<bool> {
        is_folder(self.run(Command::Mlst, path).await)
    }

    /// The absolute path of the user's home.
    pub async fn home(&mut self) -> Result<String> {
        Ok(Entry::from_facts(self.run(Command::Mlst, "~").await?.items().next())?.name)
    }

    /// Makes a folder, whose parent must exist.
    pub async fn create_dir(&mut self, path: &str) -> Result<()> {
        self.run(Command::Mkd, path).await.map(drop)
    }

    /// Makes a folder and its missing parents. It is no error if the folder exists.
    pub async fn create_dir_all(&mut self, path: &str) -> Result<()> {
        let parents = std::iter::successors(Some(path), |path| Some(url::split(path)?.0));
        let mut missing: Vec<_> = parents.filter(|path| !path.is_empty()).map(str::to_owned).collect();
        let found = self.are_dirs(&missing).await?;
        // What lies above the nearest folder may be closed to the user.
        for (index, is_dir) in found.into_iter().enumerate().skip(1) {
            if is_dir? {
                missing.truncate(index);
                break;
            }
        }
        missing.reverse();
        self.ensure_dirs(&missing).await
    }

    /// Makes those folders that do not exist, in the order given.
    pub(crate) async fn ensure_dirs(&mut self, paths: &[String]) -> Result<()> {
        let (mut refused, mut refusals) = (Vec::new(), Vec::new());
        let note = |index: usize, reply: Result<Reply>| {
            if let Err(error) = reply {
                refusals.push(error.about(&paths[index]));
                refused.push(paths[index].clone());
            }
            Ok(())
        };
        self.session().await?.control.run_each(paths.iter().cloned().map(Command::Mkd), note).await?;
        let mut verdicts = self.are_dirs(&refused).await?.into_iter().zip(refusals);
        verdicts
            .try_for_each(|(is_dir, refusal)| if matches!(is_dir, Ok(true)) { Ok(()) } else { Err(refusal) })
    }

    /// [`is_dir`](Self::is_dir) for many paths in one round trip.
    async fn are_dirs(&mut self, paths: &[String]) -> Result<Vec<Result<bool>>> {
        let mut found = Vec::new();
        let note = |index: usize, reply: Result<Reply>| {
            found.push(is_folder(reply).map_err(|error| error.about(&paths[index])));
            Ok(())
        };
        self.session().await?.control.run_each(paths.iter().cloned().map(Command::Mlst), note).await?;
        Ok(found)
    }

    /// Removes a file or a symbolic link.
    pub async fn remove_file(&mut self, path: &str) -> Result<()> {
        self.run(Command::Dele, path).await.map(drop)
    }

    /// Removes an empty folder.
    pub async fn remove_dir(&mut self, path: &str) -> Result<()> {
        self.run(Command::Rmd, path).await.map(drop)
    }

    /// Gives a file or folder a new path. A file that has that path is replaced.
    pub async fn rename(&mut self, from: &str, to: &str) -> Result<()> {
        let control = &mut self.session().await?.control;
        control.run(Command::Rnfr(from.into())).await.map_err(|error| error.about(from))?;
        let renamed = control.run(Command::Rnto(to.into())).await;
        renamed.map(drop).map_err(|error| error.about(format_args!("{from} to {to}")))
    }

    /// The server's checksum of a whole file, in lower-case hex. `algorithm` is a name such as `SHA256`.
    pub async fn checksum(&mut self, path: &str, algorithm: &str) -> Result<String> {
        self.checksum_of(path, algorithm, 0, None).await
    }

    pub(crate) async fn checksum_of(
        &mut self,
        path: &str,
        algorithm: &str,
        offset: u64,
        length: Option<u64>,
    ) -> Result<String> {
        if algorithm.is_empty() || algorithm.contains(char::is_whitespace) {
            return Err(Error::invalid(format!("{algorithm:?} is not the name of a checksum algorithm")));
        }
        let timeout = self.options.long_timeout();
        let control = &mut self.session().await?.control;
        let algorithm = algorithm.to_ascii_uppercase();
        control.send(Command::Cksm { algorithm, offset, length, path: path.into() }).await?;
        let digest = control.outcome(timeout).await.map_err(|error| error.about(path))?.text();
        if digest.is_empty() || !digest.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return Err(Error::new(
                ErrorKind::Other,
                format!("{path}: the server's {digest:?} is no checksum"),
            ));
        }
        Ok(digest.to_ascii_lowercase())
    }
}

/// Reads the reply to MLST.
fn is_folder(reply: Result<Reply>) -> Result<bool> {
    match reply {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        reply => Ok(Entry::from_facts(reply?.items().next())?.kind == EntryKind::Directory),
    }
}
