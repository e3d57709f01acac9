//! Paths that no shell has expanded: those in a file, in a variable, or after `--flag=`.

use std::path::{Path, PathBuf};

use clap::builder::{PathBufValueParser, TypedValueParser};

/// For a flag of any command.
pub(crate) fn parser() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|typed| resolve(&typed, Path::new(""), &mut Vec::new()))
}

/// Expands a leading `~`, and starts a relative path at `base`. What was clearly not meant as a name is
/// refused. But a path that exists as it was typed stays in use, with a warning: it may hold a store.
pub(super) fn resolve(typed: &Path, base: &Path, warnings: &mut Vec<String>) -> Result<PathBuf, String> {
    let (text, literal) = (typed.to_string_lossy(), base.join(typed));
    let first = text.split('/').next().unwrap_or_default();
    let fault = match first {
        _ if text.trim().is_empty() => {
            return Err("the path is empty; leave it out to get the default".into());
        }
        "~" => None,
        _ if text == "-" => Some("it cannot be standard input or output"),
        _ if text.trim() != text => Some("it starts or ends with a space"),
        _ if first.starts_with('~') => Some("only ~ and ~/ are expanded"),
        _ if first.starts_with('$') => Some("variables are not expanded"),
        _ if first.starts_with(['"', '\'']) => Some("its quotes would be part of the name"),
        _ if first.ends_with(':') || first.starts_with("s3:") => Some("it looks like a URL"),
        _ => return Ok(literal),
    };
    if literal.exists() {
        let place = std::path::absolute(&literal).unwrap_or(literal);
        warnings.push(format!("{text:?} is taken as it is written, since {place:?} exists; give that path"));
        return Ok(place);
    }
    if let Some(why) = fault {
        return Err(format!("{text:?} is not a path: {why}. If that is its name, start it with ./"));
    }
    let home = std::env::home_dir().filter(|home| home.is_absolute());
    let home = home.ok_or_else(|| format!("{text:?} cannot be expanded, since there is no home folder"))?;
    Ok(home.components().chain(typed.components().skip(1)).collect())
}
