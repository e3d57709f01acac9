//! What the Globus server accepts.
