//! Profiles in the files that AWS's tools share: `~/.aws/config` and `~/.aws/credentials`.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read},
    path::Path,
};

const MAX_FILE: u64 = 4 << 20;

/// The keys of one section. One that is indented under `s3 =` is named `s3.KEY`.
pub(super) type Section = BTreeMap<String, String>;

/// The profile `name`, with the keys of the `services` section that it names; `None` if neither file has it.
pub(super) fn read(
    name: &str,
    config: Option<&Path>,
    credentials: Option<&Path>,
) -> Result<Option<Section>, String> {
    let (mut config, mut credentials) = (read_file(config)?, read_file(credentials)?);
    let parts = [
        config.remove(name).filter(|_| name == "default"),
        config.remove(&format!("profile {name}")),
        credentials.remove(name),
    ];
    if parts.iter().all(Option::is_none) {
        return Ok(None);
    }
    let mut profile: Section = parts.into_iter().flatten().flatten().collect();
    if let Some(services) = profile.get("services") {
        let title = format!("services {services}");
        profile
            .extend(config.remove(&title).ok_or(format!("the profile {name:?} needs a section [{title}]"))?);
    }
    Ok(Some(profile))
}

/// A file that is not there has no sections.
fn read_file(path: Option<&Path>) -> Result<BTreeMap<String, Section>, String> {
    let Some(path) = path else { return Ok(BTreeMap::new()) };
    match read_text(path) {
        Ok(text) => parse(&text).map_err(|line| format!("line {line} of {} is malformed", path.display())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(BTreeMap::new()),
        Err(error) => Err(format!("cannot read {}: {error}", path.display())),
    }
}

pub(super) fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE {
        return Err(io::Error::other("it is larger than 4 MiB"));
    }
    Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').to_owned())
}

/// The error is a line's number and never its text, which may be a secret.
fn parse(text: &str) -> Result<BTreeMap<String, Section>, usize> {
    let (mut sections, mut title) = (BTreeMap::<String, Section>::new(), None);
    // The last key that had no value, and its indentation.
    let mut parent: Option<(String, usize)> = None;
    for (line, number) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1usize..) {
        let (indent, line) = (line.len() - line.trim_start().len(), without_comment(line).trim());
        if let Some(rest) = line.strip_prefix('[') {
            let words = rest.split_once(']').ok_or(number)?.0.split_whitespace();
            let name = words.map(|word| word.trim_matches(['"', '\''])).collect::<Vec<_>>().join(" ");
            sections.entry(name.clone()).or_default();
            (title, parent) = (Some(name), None);
        } else if !line.is_empty() {
            let (key, value) = line.split_once('=').ok_or(number)?;
            let (mut key, value) = (key.trim().to_ascii_lowercase(), value.trim());
            match &parent {
                Some((outer, outer_indent)) if indent > *outer_indent => key = format!("{outer}.{key}"),
                _ => parent = value.is_empty().then(|| (key.clone(), indent)),
            }
            let section = sections.entry(title.clone().ok_or(number)?).or_default();
            section.extend((!value.is_empty()).then(|| (key, value.to_owned())));
        }
    }
    Ok(sections)
}

/// A comment begins a line, or follows white space.
fn without_comment(line: &str) -> &str {
    let mut starts = line.match_indices(['#', ';']).map(|(start, _)| &line[..start]);
    starts.find(|before| before.is_empty() || before.ends_with([' ', '\t'])).unwrap_or(line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_nesting_and_any_line_ends_are_understood() {
        let text = "# top\n[profile  \"a b\"] ; why\n Region=here # note\n s3 =\n   addressing_style = virtual\n\n key = x#y=";
        let expected = [("key", "x#y="), ("region", "here"), ("s3.addressing_style", "virtual")];
        for end in ["\n", "\r\n", "\r"] {
            let sections = parse(&text.replace('\n', end)).unwrap();
            assert_eq!(
                sections["profile a b"],
                expected.map(|(key, value)| (key.into(), value.into())).into()
            );
        }
        assert_eq!(["a = b", "[a]\r\nsecret", "\n\n[a"].map(|text| parse(text).err()), [1, 2, 3].map(Some));
    }
}
