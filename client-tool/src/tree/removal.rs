//! Recursive removal.

use blobferry_ftp_proto::Command;
use blobferry_ftp_proto::extension::{Call, Verb};

use super::Walk;
use crate::{Client, Error, Result, url};

/// The names in one `SITE REMOVE` stop at this many bytes, so that its line fits even if all are escaped.
const NAMES_LEN: usize = 4 << 10;

impl Client {
    /// Removes a file, or a folder with all that it holds, and returns how many names that were.
    ///
    /// Links are removed, never followed. The root, `~`, `.` and `..` are refused. Nothing is removed
    /// unless the whole tree can be listed. After a name that cannot be removed, some others still go.
    pub async fn remove_all(&mut self, path: &str) -> Result<u64> {
        if url::split(path).is_none() {
            return Err(Error::invalid(format!("{path}: name the file or folder to remove")));
        }
        // With a slash at its end, a link would pass for the folder behind it.
        let root = path.trim_end_matches('/');
        if !self.stat(root).await?.is_real_folder() {
            return self.remove_file(root).await.map(|()| 1);
        }
        let (mut files, mut folders, mut walk) = (Vec::new(), Vec::new(), Walk::new(root));
        while let Some(page) = walk.next(self).await? {
            for (path, entry) in page {
                if entry.is_real_folder() { &mut folders } else { &mut files }.push(path);
            }
        }
        folders.sort_by_key(|path| std::cmp::Reverse(depth(path)));

        let session = self.session().await?;
        if session.offers(Verb::Remove).await? {
            // The server works on the names of one call at once, so a folder cannot be beside its parent.
            let mut calls = remove_calls(root, "files", &files);
            for level in folders.chunk_by(|a, b| depth(a) == depth(b)) {
                calls.extend(remove_calls(root, "folders", level));
            }
            session
                .control
                .run_each(calls, |_, reply| reply.map(drop).map_err(|error| error.about(root)))
                .await?;
        } else {
            for (paths, command) in [(&files, Command::Dele as fn(_) -> _), (&folders, Command::Rmd)] {
                let path = |index: usize| url::join(root, &paths[index]);
                let commands = (0..paths.len()).map(path).map(command);
                let check =
                    |index, reply: Result<_>| reply.map(drop).map_err(|error| error.about(path(index)));
                session.control.run_each(commands, check).await?;
            }
        }
        self.remove_dir(root).await.map(|()| (files.len() + folders.len() + 1) as u64)
    }
}

fn depth(path: &str) -> usize {
    path.matches('/').count()
}

fn remove_calls(root: &str, key: &'static str, paths: &[String]) -> Vec<Command> {
    let mut lists: Vec<String> = Vec::new();
    for path in paths {
        match lists.last_mut().filter(|list| list.len() + path.len() < NAMES_LEN) {
            Some(list) => list.extend(["\n", path]),
            None => lists.push(path.clone()),
        }
    }
    let call = |list| Command::Extension(Call::new(Verb::Remove).with("path", root).with(key, list));
    lists.into_iter().map(call).collect()
}
