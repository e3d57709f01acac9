//! The entry points of a copy: check the pairs, plan them, and run the plan.

use std::path::Path;

use super::plan::Plan;
use crate::local::blocking;
use crate::pairs::List;
use crate::{Copier, Error, Pair, Place, Progress, Result, Summary};

impl Copier {
    /// Copies each source to exactly its destination; see [`resolve`](Self::resolve).
    ///
    /// After a failure no further file is begun, and the first error is returned.
    pub async fn copy(&self, pairs: &[Pair], progress: &Progress) -> Result<Summary> {
        pairs.iter().try_for_each(|pair| self.check(pair))?;
        let mut plan = Plan::new();
        for pair in pairs {
            self.plan(pair.clone(), &mut plan).await?;
        }
        if pairs.len() > 1 {
            self.refuse_shared_destinations(&plan).await?;
        }
        self.run(plan, progress).await
    }

    /// [Resolves](Self::resolve) and copies the pairs in a [list](Pair::read_list). It holds the list's
    /// text in memory, and the plan of a long one in a temporary file.
    pub async fn copy_list(&self, path: &Path, progress: &Progress) -> Result<Summary> {
        let (list, mut plan) = (List::read(path).await?, Plan::new());
        // Lists often send one file after another into the same folder.
        let mut last_folder = None;
        for pair in list.pairs() {
            let pair = pair?;
            self.check(&pair)?;
            if let to @ Place::Local(_) = pair.to.clone()
                && blocking(path, move |_| Ok(to.is_standard_output())).await?
            {
                return Err(Error::invalid(format!(
                    "a list cannot use standard output, which {} is",
                    pair.to
                )));
            }
            let is_to_folder = last_folder.as_ref() == Some(&pair.to) || self.is_folder(&pair.to).await?;
            last_folder = is_to_folder.then(|| pair.to.clone());
            self.plan(self.resolve_checked(pair, is_to_folder).await?, &mut plan).await?;
        }
        drop(list);
        if plan.len() == 0 {
            self.notice("the list holds no pairs");
        }
        self.refuse_shared_destinations(&plan).await?;
        self.run(plan, progress).await
    }
}
