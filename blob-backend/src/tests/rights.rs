//! What a sharer and a revoked user can and cannot do.
