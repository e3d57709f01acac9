//! The TOML file of `serve`.

use anyhow::{Context, Result, anyhow};
use clap::Args;

use super::options::Options;

/// Jaro similarity from which a key is taken for a slip of another.
const SIMILAR: f64 = 0.7;
/// The same for a variable, which may well be meant for something else.
const VERY_SIMILAR: f64 = 0.9;
/// These hold for one start.
const FLAGS_ONLY: [&str; 3] = ["config", "check", "adopt"];

pub(super) fn parse(bytes: &[u8]) -> Result<Options> {
    let text = str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let text = text.context("the file is not UTF-8; save it in that encoding")?;
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    toml::from_str(&text).map_err(|error| anyhow!(describe(&error, &text)))
}

/// Warnings for the variables that look like settings, and are none. They cannot be refused: the client
/// has variables with this prefix, and Kubernetes makes some for a service of this name.
pub(super) fn stray_variables() -> Vec<String> {
    let keys = keys();
    let warning = |name: &str| {
        let key = name.strip_prefix("BLOBFERRY_")?.to_lowercase().replace('_', "-");
        match nearest(&key, VERY_SIMILAR) {
            _ if keys.contains(&key) || key == "config" => None,
            _ if FLAGS_ONLY.contains(&&*key) => {
                Some(format!("{name} is ignored; give --{key} on the command line"))
            }
            known => Some(format!(
                "{name} is ignored; did you mean BLOBFERRY_{}?",
                known?.to_uppercase().replace('-', "_")
            )),
        }
    };
    std::env::vars_os().filter_map(|(name, _)| warning(name.to_str()?)).collect()
}

fn nearest(key: &str, least: f64) -> Option<String> {
    let likeness = |known: &String| strsim::jaro(known, &key.to_lowercase().replace('_', "-"));
    keys()
        .into_iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .filter(|known| likeness(known) >= least)
}

/// Never quotes the line, which may hold a password.
fn describe(error: &toml::de::Error, text: &str) -> String {
    let line = error.span().map_or(1, |span| text[..span.start].matches('\n').count() + 1);
    let unknown = error.message().strip_prefix("unknown field `").and_then(|rest| rest.split_once('`'));
    let Some((key, _)) = unknown else {
        // Web pages and word processors put these in, and they look like a plain space or quote.
        let is_lookalike = |c: &char| !c.is_ascii() && (c.is_whitespace() || "‘’“”„".contains(*c));
        let lookalike = text.lines().nth(line - 1).and_then(|line| line.chars().find(is_lookalike));
        let hint = lookalike.map(|c| format!("; replace U+{:04X} by a plain space or quote", u32::from(c)));
        return format!("line {line}: {}{}", error.message(), hint.unwrap_or_default());
    };
    if FLAGS_ONLY.contains(&key) {
        return format!("line {line}: `{key}` is no key; give --{key} on the command line");
    }
    match nearest(key, SIMILAR) {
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
