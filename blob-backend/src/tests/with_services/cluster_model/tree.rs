//! The model: one user's folders and files, and what each request does to them if it runs alone.

use std::collections::BTreeMap;

use blobferry_dsi::ErrorKind;

use super::content::Content;

/// Paths are relative to the home. Folders and files never have the same name.
#[derive(Clone, Debug)]
pub(super) enum Request {
    MakeFolder(String),
    RemoveFolder(String),
    Rename(String, String),
    Replace { file: String, content: Content, expect_version: Option<u64> },
    Append(String, Content),
    Clone(String, String),
    Purge(String),
    Read(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Reply {
    Done,
    Published { version: u64 },
    Read { version: u64, content: Content },
}

pub(super) type Answer = Result<Reply, ErrorKind>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Node {
    Folder,
    /// Its versions, from number 1 on.
    File(Vec<Content>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Tree {
    pub(super) nodes: BTreeMap<String, Node>,
    /// Files that a rename has replaced. They stay in the store as deleted files.
    pub(super) replaced_files: u64,
}

impl Tree {
    /// A refusal changes nothing.
    pub(super) fn apply(&mut self, request: &Request) -> Answer {
        match request {
            Request::MakeFolder(folder) => {
                self.require_parent(folder)?;
                require(!self.nodes.contains_key(folder), ErrorKind::AlreadyExists)?;
                self.nodes.insert(folder.clone(), Node::Folder);
                Ok(Reply::Done)
            }
            Request::RemoveFolder(path) | Request::Purge(path) => {
                require(self.is_empty(path), ErrorKind::DirectoryNotEmpty)?;
                self.nodes.remove(path).map(|_| Reply::Done).ok_or(ErrorKind::NotFound)
            }
            Request::Rename(from, to) => self.rename(from, to).map(|()| Reply::Done),
            Request::Replace { file, content, expect_version } => {
                self.require_parent(file)?;
                let latest = self.versions(file).len() as u64;
                require(expect_version.is_none_or(|expected| expected == latest), ErrorKind::Conflict)?;
                self.publish(file, content.clone())
            }
            Request::Append(file, content) => {
                self.publish(file, [&self.latest(file).unwrap_or_default()[..], content].concat())
            }
            Request::Clone(from, to) => self.publish(to, self.latest(from)?),
            Request::Read(file) => {
                Ok(Reply::Read { version: self.versions(file).len() as u64, content: self.latest(file)? })
            }
        }
    }

    pub(super) fn versions(&self, file: &str) -> &[Content] {
        match self.nodes.get(file) {
            Some(Node::File(versions)) => versions,
            _ => &[],
        }
    }

    pub(super) fn is_empty(&self, folder: &str) -> bool {
        !self.nodes.keys().any(|path| is_below(path, folder))
    }

    fn latest(&self, file: &str) -> Result<Content, ErrorKind> {
        self.versions(file).last().cloned().ok_or(ErrorKind::NotFound)
    }

    fn require_parent(&self, path: &str) -> Result<(), ErrorKind> {
        let parent = path.rsplit_once('/').map(|(parent, _)| parent);
        require(parent.is_none_or(|parent| self.nodes.contains_key(parent)), ErrorKind::NotFound)
    }

    fn publish(&mut self, file: &str, content: Content) -> Answer {
        self.require_parent(file)?;
        let versions = [self.versions(file), &[content]].concat();
        let version = versions.len() as u64;
        self.nodes.insert(file.to_owned(), Node::File(versions));
        Ok(Reply::Published { version })
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<(), ErrorKind> {
        require(self.nodes.contains_key(from), ErrorKind::NotFound)?;
        self.require_parent(to)?;
        if from == to {
            return Ok(());
        }
        require(!is_below(to, from), ErrorKind::Invalid)?;
        match (self.nodes.get(to), self.versions(from)) {
            (None, _) => {}
            (Some(Node::Folder), _) => return Err(ErrorKind::AlreadyExists),
            // A file's only version joins the history that has the name.
            (Some(Node::File(_)), [only]) => {
                self.publish(to, only.clone())?;
                self.nodes.remove(from);
            }
            (Some(Node::File(_)), _) => self.replaced_files += 1,
        }
        let moved = Vec::from_iter(self.nodes.extract_if(.., |path, _| path == from || is_below(path, from)));
        self.nodes.extend(moved.into_iter().map(|(path, node)| (path.replacen(from, to, 1), node)));
        Ok(())
    }
}

pub(super) fn is_below(path: &str, folder: &str) -> bool {
    path.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'))
}

fn require(holds: bool, refusal: ErrorKind) -> Result<(), ErrorKind> {
    holds.then_some(()).ok_or(refusal)
}
