//! The mark on a catalog that `recover`, `restore` or `migrate` is still filling.

use blobferry_dsi::{Conflict, Error, Result};

use crate::{
    catalog::{Space, Table, View},
    engine::repository::settings,
};

/// The command that is filling the catalog, and a number for its run.
pub(super) type Run = (String, [u8; 8]);

pub(super) const UNFINISHED: Table<String, Run> = Table::new(Space::Journal);

/// Fails for a catalog that is being filled.
pub(crate) fn check_finished(view: &dyn View) -> Result<()> {
    let Some((command, _)) = unfinished(view)? else { return Ok(()) };
    let why = format!("`blobferry {command}` has not finished with this catalog; run it again");
    Err(Error::conflict(Conflict::Busy, why))
}

pub(super) fn holds_repository(view: &dyn View) -> Result<bool> {
    Ok(settings::format(view)?.is_some() && unfinished(view)?.is_none())
}

pub(super) fn is_unfinished(view: &dyn View) -> Result<bool> {
    Ok(unfinished(view)?.is_some())
}

pub(super) fn unfinished(view: &dyn View) -> Result<Option<Run>> {
    // A database of format 1 lacks the table.
    if settings::format(view)? == Some(1) { Ok(None) } else { UNFINISHED.get(view, &"unfinished".to_owned()) }
}
