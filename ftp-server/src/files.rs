//! The commands on names and attributes, and the text of listings. None of them uses a data connection.

mod content;
mod facts;
mod listing;
mod ls;
mod namespace;
mod pattern;
pub(crate) mod resume;
mod walk;

pub(crate) use content::{cksm, trnc};
pub(crate) use listing::{Listings, Style};
pub(crate) use namespace::{Files, created};
