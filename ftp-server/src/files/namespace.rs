//! The current folder, and the commands that make one call on a path: PWD, CWD, MKD, RMD, DELE, RNFR, RNTO,
//! MDTM, MFMT and SITE CHMOD.

use std::{sync::Arc, time::SystemTime};

use blobferry_dsi::{Error, ErrorKind, Result, Storage, StorePath, Terms};
use blobferry_ftp_proto::{Reply, extension::Call, time};

use crate::failure::{Outcome, refuse};

/// The user's files, as seen from the session's current folder.
pub(crate) struct Files {
    pub(crate) storage: Arc<dyn Storage>,
    pub(crate) folder: StorePath,
    /// From RNFR: the path, or why it cannot be renamed. It holds only for the very next command.
    rename_from: Option<Outcome<StorePath>>,
}

impl Files {
    /// Starts in the home.
    pub(crate) fn new(storage: Arc<dyn Storage>) -> Self {
        Self { folder: storage.home(), storage, rename_from: None }
    }

    /// The path that a client means by `text`.
    pub(crate) fn path(&self, text: &str) -> Result<StorePath> {
        resolve(&self.storage.home(), &self.folder, text)
    }

    /// Like `path`, for a file that is to be written.
    pub(crate) fn file_path(&self, text: &str) -> Result<StorePath> {
        if text.ends_with('/') {
            return Err(Error::new(ErrorKind::IsADirectory, "a file's name cannot end in /"));
        }
        self.path(text)
    }

    /// The path that `call` must give under `key`.
    pub(crate) fn path_in(&self, call: &Call, key: &str) -> Outcome<StorePath> {
        Ok(self.path(&call.required::<String>(key)?)?)
    }

    /// The conditions and the message that `call` gives for a new version.
    pub(crate) fn terms_in(&self, call: &Call) -> Outcome<Terms> {
        let mut terms = Terms::default();
        terms.replaces = call.text("replaces").map(|source| self.path(source)).transpose()?;
        (terms.expect_version, terms.message) = (call.optional("expect")?, call.optional("message")?);
        Ok(terms)
    }

    /// Call it before any command but RNTO.
    pub(crate) fn forget_rename(&mut self) {
        self.rename_from = None;
    }

    pub(crate) fn pwd(&self) -> Reply {
        Reply::new(257, format!("{} is the current folder.", quoted(&self.folder)))
    }

    pub(crate) async fn cwd(&mut self, path: &str) -> Outcome {
        let path = self.path(path)?;
        if !self.storage.stat(&path).await?.is_dir() {
            return Err(ErrorKind::NotADirectory.into());
        }
        self.folder = path;
        Ok(Reply::new(250, "Folder changed."))
    }

    pub(crate) async fn mkd(&self, path: &str) -> Outcome {
        let path = self.path(path)?;
        self.storage.create_dir(&path).await?;
        Ok(created(&path))
    }

    pub(crate) async fn rmd(&self, path: &str) -> Outcome {
        let path = self.path(path)?;
        self.storage.remove_dir(&path).await?;
        Ok(Reply::new(250, "Folder removed."))
    }

    pub(crate) async fn dele(&self, path: &str) -> Outcome {
        let path = self.path(path)?;
        self.storage.remove_file(&path).await?;
        Ok(Reply::new(250, "File removed."))
    }

    pub(crate) async fn rnfr(&mut self, path: &str) -> Outcome {
        let path = self.path(path)?;
        let found = self.storage.stat(&path).await;
        // Globus clients send RNTO whatever the answer, and report only the answer to that.
        self.rename_from = Some(found.clone().map(|_| path).map_err(Into::into));
        found?;
        Ok(Reply::new(350, "Send RNTO."))
    }

    pub(crate) async fn rnto(&mut self, path: &str) -> Outcome {
        let from = self.rename_from.take().ok_or_else(|| refuse(503, "RNTO must follow RNFR."))??;
        let to = self.path(path)?;
        self.storage.rename(&from, &to).await?;
        Ok(Reply::new(250, "Renamed."))
    }

    pub(crate) async fn mfmt(&self, modified: SystemTime, path: &str) -> Outcome {
        let path = self.path(path)?;
        self.storage.set_modified(&path, modified).await?;
        Ok(Reply::new(213, format!("Modify={}; {path}", time::format(modified))))
    }

    pub(crate) async fn chmod(&self, mode: u32, path: &str) -> Outcome {
        let path = self.path(path)?;
        self.storage.set_mode(&path, mode).await?;
        Ok(Reply::new(200, "Mode changed."))
    }

    pub(crate) async fn mdtm(&self, path: &str) -> Outcome {
        let path = self.path(path)?;
        Ok(Reply::new(213, time::format(self.storage.stat(&path).await?.modified)))
    }
}

/// The reply to MKD.
pub(crate) fn created(path: &StorePath) -> Reply {
    Reply::new(257, format!("{} created.", quoted(path)))
}

/// RFC 959 doubles the quotes inside a path.
fn quoted(path: &StorePath) -> String {
    format!("\"{}\"", path.as_str().replace('"', "\"\""))
}

/// `~` is the home, also after the `/` that a URL puts before it.
fn resolve(home: &StorePath, folder: &StorePath, text: &str) -> Result<StorePath> {
    match text.strip_prefix("/~").or(text.strip_prefix('~')) {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => home.resolve(rest.trim_start_matches('/')),
        _ => folder.resolve(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_leading_tilde_is_the_home() {
        let (home, folder) = (StorePath::parse("/home/jane").unwrap(), StorePath::parse("/public").unwrap());
        for (text, expected) in [
            ("~", "/home/jane"),
            ("~//a", "/home/jane/a"),
            ("/~/a", "/home/jane/a"),
            ("~a", "/public/~a"),
            ("a/~", "/public/a/~"),
            ("", "/public"),
        ] {
            assert_eq!(resolve(&home, &folder, text).unwrap().as_str(), expected);
        }
    }
}
