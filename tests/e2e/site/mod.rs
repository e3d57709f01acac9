//! Typed settings, grid-mapfiles, issued certificates and wrong clocks.
