use crate::Mirror;

/// A disk for NBD clients. It answers to every export name.
#[derive(Clone)]
pub struct Export {
    pub(super) mirror: Mirror,
    pub(super) read_only: bool,
}

impl Export {
    /// An export that takes writes if the mirror does.
    pub fn new(mirror: Mirror) -> Self {
        Self { read_only: mirror.is_read_only(), mirror }
    }

    /// Refuses writes, even if the mirror would take them.
    #[must_use]
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }
}
