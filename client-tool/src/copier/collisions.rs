//! Finding two files of a plan that would land on one name, however that is spelled.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};

use super::job::Job;
use super::plan::{Plan, Step};
use crate::local::{Links, blocking};
use crate::{Copier, Error, Place, Result, Url};

/// The home of each login, by the URL of its `~`.
type Homes = HashMap<Url, String>;

impl Copier {
    /// Holds eight bytes for each file, and looks at the names only where their hashes repeat.
    pub(super) async fn refuse_shared_destinations(&self, plan: &Plan) -> Result<()> {
        let (hasher, mut hashes, mut homes) =
            (RandomState::new(), Vec::with_capacity(plan.len()), Homes::new());
        for number in plan.pages() {
            let jobs = self.with_canonical_destinations(plan.page(number).await?, &mut homes).await?;
            hashes.extend(jobs.iter().map(|job| hasher.hash_one(&job.to)));
        }
        let repeated: HashSet<u64> = blocking("".as_ref(), move |_| {
            hashes.sort_unstable();
            Ok(hashes.chunk_by(u64::eq).filter(|run| run.len() > 1).map(|run| run[0]).collect())
        })
        .await?;
        let mut seen = HashMap::new();
        for number in plan.pages().take(if repeated.is_empty() { 0 } else { usize::MAX }) {
            for job in self.with_canonical_destinations(plan.page(number).await?, &mut homes).await? {
                if repeated.contains(&hasher.hash_one(&job.to))
                    && let Some(was_range) = seen.insert(job.to.clone(), job.is_listed_range())
                    && !(was_range && job.is_listed_range())
                {
                    return Err(Error::invalid(format!("{} is the destination of two files", job.to)));
                }
            }
        }
        Ok(())
    }

    /// The files among `steps`, each with the one spelling of its destination.
    async fn with_canonical_destinations(&self, steps: Vec<Step>, homes: &mut Homes) -> Result<Vec<Job>> {
        let mut jobs: Vec<_> = steps.into_iter().filter_map(Step::into_job).collect();
        for job in &mut jobs {
            let Place::Remote(url) = &mut job.to else { continue };
            if let Some(below) = url.path.strip_prefix('~') {
                let login = Url { path: "~".into(), ..url.clone() };
                if !homes.contains_key(&login) {
                    let home = self.retried(|| async { self.pool.lease(&login).home().await }).await?;
                    homes.insert(login.clone(), home);
                }
                url.path = format!("{}{below}", homes[&login]);
            }
            (url.account, url.path) = (None, without_dots(&url.path));
        }
        blocking("".as_ref(), move |_| {
            for job in &mut jobs {
                if let Place::Local(path) = &mut job.to {
                    *path = canonical(path, job.links);
                }
            }
            Ok(jobs)
        })
        .await
    }
}

fn without_dots(path: &str) -> String {
    let mut names = Vec::new();
    for name in path.split('/') {
        match name {
            "" | "." => {}
            ".." => drop(names.pop()),
            _ => names.push(name),
        }
    }
    format!("/{}", names.join("/"))
}

/// Resolves the links in as much of `path` as exists. Blocks.
fn canonical(path: &Path, links: Links) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
    let resolve = |start: &Path| {
        let (known, rest) = (fs::canonicalize(start).ok()?, path.strip_prefix(start).ok()?);
        Some(known.components().chain(rest.components()).collect())
    };
    let resolved = path.ancestors().skip(usize::from(links == Links::Replace)).find_map(resolve);
    resolved.unwrap_or(path)
}
