//! The trees that readers on this server have open.
//!
//! Deleting a version only queues the release of its root, and the collector passes over a root
//! that is pinned. So a reader needs no write to the catalog.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{node::NodeId, shape::Tree};

#[derive(Default)]
pub(crate) struct Pins(Mutex<HashMap<NodeId, usize>>);

impl Pins {
    /// Pins `tree`. The pin protects it only if the caller then sees a version or a lease that still holds
    /// it.
    pub(crate) fn pin(self: &Arc<Self>, tree: Tree) -> Pin {
        if let Some(root) = tree.root() {
            *self.0.lock().entry(root).or_default() += 1;
        }
        Pin { pins: self.clone(), root: tree.root() }
    }

    pub(crate) fn roots(&self) -> Vec<NodeId> {
        self.0.lock().keys().copied().collect()
    }
}

pub(crate) struct Pin {
    pins: Arc<Pins>,
    root: Option<NodeId>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let Some(root) = self.root else { return };
        let mut pins = self.pins.0.lock();
        match pins.get_mut(&root) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(pins.remove(&root)),
        }
    }
}
