//! The TOML file of `serve`.

use std::{fs, path::Path};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;

use super::options::Options;

/// Jaro similarity from which a key is taken for a slip of another.
const SIMILAR: f64 = 0.7;
/// These hold for one start.
const FLAGS_ONLY: [&str; 3] = ["config", "check", "adopt"];

/// Relative paths in the file start at its folder.
pub(super) fn read(path: &Path) -> Result<Options> {
    let mut file = parse(&fs::read(path)?)?;
    let paths = [
        &mut file.data,
        &mut file.root,
        &mut file.host_cert,
        &mut file.host_key,
        &mut file.ca_dir,
        &mut file.gridmap,
        &mut file.key_file,
        &mut file.previous_key_file,
    ];
    for value in paths.into_iter().flatten() {
        ensure!(!value.as_os_str().is_empty(), "a path is empty; remove its key to get the default");
        *value = path.parent().unwrap_or(path).join(&value);
    }
    for folder in
        file.provider.iter_mut().filter(|location| !location.trim().is_empty() && !location.contains("://"))
    {
        *folder = path.parent().unwrap_or(path).join(folder.trim()).to_string_lossy().into();
    }
    Ok(file)
}

pub(super) fn parse(bytes: &[u8]) -> Result<Options> {
    let text = str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let text = text.context("the file is not UTF-8; save it in that encoding")?;
    let text = text.trim_start_matches('\u{feff}');
    toml::from_str(text).map_err(|error| anyhow!(describe(&error, text)))
}

/// Never quotes the line, which may hold a password.
fn describe(error: &toml::de::Error, text: &str) -> String {
    let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
    let unknown = error.message().strip_prefix("unknown field `").and_then(|rest| rest.split_once('`'));
    let Some((key, _)) = unknown else { return format!("line {line}: {}", error.message()) };
    if FLAGS_ONLY.contains(&key) {
        return format!("line {line}: `{key}` is no key; give --{key} on the command line");
    }
    let likeness = |known: &String| strsim::jaro(known, &key.to_lowercase().replace('_', "-"));
    let nearest = keys().into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest.filter(|nearest| likeness(nearest) >= SIMILAR) {
        Some(nearest) => format!("line {line}: unknown key `{key}`; did you mean `{nearest}`?"),
        None => {
            format!("line {line}: unknown key `{key}`; the keys are the flags of `blobferry serve --help`")
        }
    }
}

fn keys() -> Vec<String> {
    let serve = Options::augment_args(clap::Command::new("serve"));
    let flags = serve.get_arguments().filter_map(|flag| flag.get_long());
    flags.filter(|name| !FLAGS_ONLY.contains(name)).map(str::to_owned).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_is_a_key_a_variable_and_in_the_manual() {
        let serve = Options::augment_args(clap::Command::new("serve"));
        for key in keys() {
            let refusal = parse(format!("{key} = {{}}").as_bytes()).unwrap_err().to_string();
            assert!(!refusal.contains("unknown key"), "{refusal}");
            let flag = serve.get_arguments().find(|flag| flag.get_long() == Some(&key)).unwrap();
            let variable = format!("BLOBFERRY_{}", key.to_uppercase().replace('-', "_"));
            assert_eq!(flag.get_env().unwrap(), &*variable);
            assert!(include_str!("../../docs/configuration.md").contains(&variable), "{variable}");
        }
    }
}
