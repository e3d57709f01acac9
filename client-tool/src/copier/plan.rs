//! From pairs to the files and folders that they stand for. Nothing is written until all are known.

use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::file_state::FileState;
use super::job::Job;
use super::retry::Backoff;
use super::spool::{self, Spool};
use super::stat::Node;
use super::walk::{Found, LocalWalk};
use crate::local::{Links, blocking, is_stream};
use crate::tree::Walk;
use crate::{Copier, Error, ErrorKind, Pair, Place, Result, Url, url};

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Step {
    /// Comes before all that it holds.
    Folder(#[serde(with = "spool::place")] Place, Links),
    File(Box<Job>),
    /// The path of a source that is left out.
    Skipped(String),
}

impl Step {
    pub(super) fn into_job(self) -> Option<Job> {
        if let Self::File(job) = self { Some(*job) } else { None }
    }
}

pub(super) type Plan = Spool<Step>;

impl Job {
    /// A whole file of a tree.
    fn in_tree(from: Place, to: Place, size: u64, known: Option<FileState>) -> Step {
        let job = Self { from, to, size, slice: None, known, links: Links::Replace, is_to_stream: false };
        Step::File(job.into())
    }
}

impl Copier {
    /// Adds what a pair stands for that has passed [`check`](Self::check).
    pub(super) async fn plan(&self, Pair { from, to, slice }: Pair, plan: &mut Plan) -> Result<()> {
        let slice = slice.or(self.slice);
        let is_to_stream = match &to {
            Place::Local(path) => blocking(path, |path| Ok(is_stream(path))).await?,
            other => *other == Place::Stdio,
        };
        let (size, known) = match &from {
            Place::Stdio => (self.input_size.unwrap_or(0), None),
            _ => match self.retried(|| self.stat(&from, Links::Follow)).await? {
                Node::File(facts) => (facts.size, matches!(from, Place::Remote(_)).then_some(facts)),
                Node::Folder if slice.is_some() || is_to_stream => {
                    return Err(Error::invalid(format!(
                        "{from} is a folder, but ranges, pipes and `-` need a file"
                    )));
                }
                Node::Folder if self.recursive => return self.plan_tree(&from, &to, plan).await,
                Node::Folder => return Err(Error::invalid(format!("{from} is a folder; add -r to copy it"))),
            },
        };
        if is_to_stream && self.sync.is_some() {
            return Err(Error::invalid(format!("{to} is no file that a sync could compare")));
        }
        let job = Job { from, to, size, slice, known, links: Links::Follow, is_to_stream };
        if job.from != Place::Stdio {
            job.range_of(size)?;
        }
        plan.push(Step::File(job.into())).await
    }

    async fn plan_tree(&self, from: &Place, to: &Place, plan: &mut Plan) -> Result<()> {
        plan.push(Step::Folder(to.clone(), Links::Follow)).await?;
        match from {
            Place::Local(root) => {
                let mut walk = LocalWalk::new(root);
                while let Some(entries) = walk.next_entries().await? {
                    for (path, found) in entries {
                        plan.push(match found {
                            Found::Folder => Step::Folder(to.join(&path), Links::Replace),
                            Found::File(size) => Job::in_tree(from.join(&path), to.join(&path), size, None),
                            Found::Unsuitable => Step::Skipped(from.join(&path).to_string()),
                        })
                        .await?;
                    }
                }
            }
            Place::Remote(root) => {
                let (start, mut backoff) = (plan.len(), Backoff::default());
                while let Err(error) = self.plan_remote_tree(root, to, plan).await {
                    backoff.wait(self, error, 0).await?;
                    plan.truncate(start).await?;
                }
            }
            Place::Stdio => {}
        }
        Ok(())
    }

    async fn plan_remote_tree(&self, root: &Url, to: &Place, plan: &mut Plan) -> Result<()> {
        let (mut walk, mut client) = (Walk::new(root.path()), self.pool.lease(root));
        while let Some(entries) = walk.next(&mut client).await? {
            for (path, entry) in entries {
                let step = match FileState::remote(&entry) {
                    _ if entry.is_real_folder() => Step::Folder(to.join(&path), Links::Replace),
                    Ok(facts) => {
                        // The listing may give a link's own facts.
                        let (size, known) = (facts.size, Some(facts).filter(|_| !entry.is_link));
                        Job::in_tree(Place::Remote(root.join(&path)), to.join(&path), size, known)
                    }
                    Err(error) if error.kind() == ErrorKind::Invalid => {
                        Step::Skipped(url::join(root.path(), &path))
                    }
                    Err(error) => return Err(error.about(path)),
                };
                plan.push(step).await?;
            }
        }
        Ok(())
    }

    /// Makes `folders` in their order. Parents come first, so a local folder that is accepted has no
    /// link between it and the root.
    pub(super) async fn make_folders(&self, folders: &[(Place, Links)]) -> Result<()> {
        let is_same_server = |a: &(Place, Links), b: &(Place, Links)| matches!((&a.0, &b.0), (Place::Remote(a), Place::Remote(b)) if a.is_same_server(b));
        let groups: Vec<_> = folders.chunk_by(is_same_server).collect();
        for group in groups {
            match &group[0] {
                (Place::Local(path), links) => {
                    let links = *links;
                    blocking(path, move |path| match fs::create_dir(path) {
                        Err(_) if links != Links::Follow && path.is_symlink() => Err(io::Error::other(
                            "a symbolic link could lead out of the destination; remove it",
                        )),
                        Err(_) if path.is_dir() => Ok(()),
                        made => made,
                    })
                    .await?;
                }
                (Place::Remote(server), _) => {
                    let paths: Vec<_> =
                        group.iter().filter_map(|(place, _)| Some(place.url()?.path().to_owned())).collect();
                    self.retried(|| async { self.pool.lease(server).ensure_dirs(&paths).await }).await?;
                }
                (Place::Stdio, _) => {}
            }
        }
        Ok(())
    }
}
