//! A view for long queries that do not need one consistent snapshot.

use std::{
    cell::{Ref, RefCell},
    time::{Duration, Instant},
};

use blobferry_dsi::Result;

use super::{
    handle::Catalog,
    space::Space,
    view::{Order, Row, View},
};
use crate::encoding::Timestamp;

const MAX_SNAPSHOT_AGE: Duration = Duration::from_secs(1);

/// Like [`Catalog::read`], but a `query` that takes over a second goes on in a new snapshot, so that the
/// database can drop old rows. A row that one call has named may be gone at the next.
pub(crate) async fn read_rolling<T: Send + 'static>(
    catalog: &Catalog,
    query: impl FnOnce(&dyn View) -> Result<T> + Send + 'static,
) -> Result<T> {
    let catalog = catalog.clone();
    tokio::task::spawn_blocking(move || {
        query(&Rolling { catalog: &catalog, current: RefCell::new((catalog.snapshot()?, Instant::now())) })
    })
    .await?
}

struct Rolling<'a> {
    catalog: &'a Catalog,
    current: RefCell<(Box<dyn View + 'a>, Instant)>,
}

impl<'a> Rolling<'a> {
    fn snapshot(&self) -> Result<Ref<'_, dyn View + 'a>> {
        if self.current.borrow().1.elapsed() >= MAX_SNAPSHOT_AGE {
            self.current.replace((self.catalog.snapshot()?, Instant::now()));
        }
        Ok(Ref::map(self.current.borrow(), |(view, _)| &**view))
    }
}

impl View for Rolling<'_> {
    fn now(&self) -> Timestamp {
        self.current.borrow().0.now()
    }

    fn get_many(&self, space: Space, keys: &[Vec<u8>]) -> Result<Vec<Option<Vec<u8>>>> {
        self.snapshot()?.get_many(space, keys)
    }

    fn scan(
        &self,
        space: Space,
        start: &[u8],
        end: Option<&[u8]>,
        order: Order,
        limit: usize,
    ) -> Result<Vec<Row>> {
        self.snapshot()?.scan(space, start, end, order, limit)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::catalog::{Durability, EmbeddedStore};

    #[tokio::test]
    async fn a_long_query_goes_on_in_a_new_snapshot() {
        let folder = tempfile::tempdir().unwrap();
        let store = EmbeddedStore::open(&folder.path().join("catalog")).unwrap();
        let catalog = Catalog::new(Arc::new(store)).unwrap().direct();
        let writer = catalog.clone();
        let found = read_rolling(&catalog, move |view| {
            let put = writer.write(Durability::Deferred, |txn| {
                txn.set(Space::Notes, vec![1], Some(vec![2]));
                Ok(())
            });
            put.wait()?;
            std::thread::sleep(MAX_SNAPSHOT_AGE);
            view.get_many(Space::Notes, &[vec![1]])
        });
        assert_eq!(found.await.unwrap(), [Some(vec![2])]);
    }
}
