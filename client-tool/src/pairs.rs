//! Lists of what to copy, in the form of `globus-url-copy -f`.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::local::blocking;
use crate::{Error, Place, Result};

const MAX_LIST: u64 = 256 << 20;
const QUOTE_NAMES: &str = "put a name with spaces in double quotes";

/// A source and its destination.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pair {
    /// What to copy.
    pub from: Place,
    /// Where to.
    pub to: Place,
    pub(crate) slice: Option<Slice>,
}

/// The part of a source to copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Slice {
    pub(crate) offset: u64,
    /// `None` for all up to the end.
    pub(crate) length: Option<u64>,
    /// Whether a local destination is overwritten at `offset`, as one on a server always is.
    pub(crate) keeps_offset: bool,
}

impl Pair {
    /// Makes a pair.
    pub fn new(from: Place, to: Place) -> Self {
        Self { from, to, slice: None }
    }

    /// Reads a file, or for `-` standard input, with a pair on each line. Double quotes enclose a name
    /// with spaces; blank lines and `#` comments are skipped. A source that ends in `/` stands for the
    /// folder's content. `OFFSET,LENGTH` after a pair copies that range to the same offset.
    ///
    /// [`Copier::copy_list`](crate::Copier::copy_list) needs far less memory for a long list.
    pub async fn read_list(path: &Path) -> Result<Vec<Self>> {
        let list = List::read(path).await?;
        blocking(path, move |_| Ok(list.pairs().collect())).await?
    }
}

/// The text of a list, of which every line is sound.
pub(crate) struct List(String);

impl List {
    pub(crate) async fn read(path: &Path) -> Result<Self> {
        let parsed = blocking(path, |path| {
            let (input, length): (Box<dyn Read>, _) = match path.to_str() {
                Some("-") => (Box::new(io::stdin()), 0),
                _ => (Box::new(File::open(path)?), path.metadata()?.len()),
            };
            let mut bytes = Vec::with_capacity(length.min(MAX_LIST) as usize + 1);
            input.take(MAX_LIST + 1).read_to_end(&mut bytes)?;
            Ok(Self::parse(bytes))
        });
        parsed.await?.map_err(|error| error.about(path.display()))
    }

    fn parse(bytes: Vec<u8>) -> Result<Self> {
        if bytes.len() as u64 > MAX_LIST {
            return Err(Error::invalid("a list is limited to 256 MiB"));
        }
        let text = decode(bytes).filter(|text| !text.contains('\0'));
        let list = Self(text.ok_or_else(|| Error::invalid("the list is not text; save it as UTF-8"))?);
        list.pairs().try_for_each(|pair| pair.map(drop))?;
        Ok(list)
    }

    pub(crate) fn pairs(&self) -> Box<dyn Iterator<Item = Result<Pair>> + Send + '_> {
        Box::new(self.0.lines().flat_map(|line| line.split('\r')).zip(1..).filter_map(|(line, number)| {
            let pair = parse_line(line.trim_start_matches('\u{feff}'));
            pair.map_err(|error| error.about(format_args!("line {number}"))).transpose()
        }))
    }
}

/// UTF-8, or UTF-16 with a byte-order mark, as PowerShell writes it.
fn decode(bytes: Vec<u8>) -> Option<String> {
    let unit = match bytes[..] {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes).ok(),
    };
    let (units, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
}

fn parse_line(line: &str) -> Result<Option<Pair>> {
    let mut rest = line.trim();
    if rest.is_empty() || rest.starts_with('#') {
        return Ok(None);
    }
    let from = take_place(&mut rest)?;
    let is_quoted = rest.starts_with('"');
    let to = take_place(&mut rest)?;
    let from = if from.ends_with("/") { from.join(".") } else { from };
    Ok(Some(Pair { from, to, slice: parse_tail(rest, is_quoted)? }))
}

fn take_place(rest: &mut &str) -> Result<Place> {
    let (word, after) = match rest.strip_prefix('"') {
        Some(quoted) => quoted.split_once('"').ok_or_else(|| Error::invalid("a quote is not closed"))?,
        None if rest.is_empty() || rest.starts_with('#') => {
            return Err(Error::invalid(format!("expected a source and a destination; {QUOTE_NAMES}")));
        }
        None => rest.split_once(char::is_whitespace).unwrap_or((rest, "")),
    };
    *rest = after.trim_start();
    match Place::parse(word)? {
        Place::Stdio => Err(Error::invalid("a list cannot use `-`")),
        place => Ok(place),
    }
}

/// Reads what follows a pair: a range, the facts that `globus-url-copy -dump-only` adds, and a comment.
///
/// After a destination without quotes, `2` and `#2.raw` could be the rest of its name, and are refused.
fn parse_tail(tail: &str, is_quoted: bool) -> Result<Option<Slice>> {
    let mut words = tail.split_whitespace().peekable();
    let range = words.peek().and_then(|word| parse_range(word, is_quoted));
    if range.is_some() {
        words.next();
        words.next_if(|facts| facts.contains('=') && facts.ends_with(';'));
    }
    match words.next() {
        Some(word) if word != "#" && !(word.starts_with('#') && (is_quoted || range.is_some())) => {
            Err(Error::invalid(format!(
                "expected a source and a destination, then at most `OFFSET,LENGTH` and `# comment`, \
                but found `{tail}`; {QUOTE_NAMES}"
            )))
        }
        // A dump gives each whole file as `0,-1`.
        _ => Ok(range.filter(|slice| (slice.offset, slice.length) != (0, None))),
    }
}

/// `OFFSET,LENGTH`, in which -1 stands for the start or the end.
fn parse_range(word: &str, may_lack_length: bool) -> Option<Slice> {
    let (offset, length) = word.split_once(',').or(may_lack_length.then_some((word, "-1")))?;
    let number = |text: &str| if text == "-1" { Some(None) } else { text.parse().ok().map(Some) };
    Some(Slice { offset: number(offset)?.unwrap_or(0), length: number(length)?, keeps_offset: true })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_list(bytes: &[u8]) -> Result<Vec<Pair>> {
        List::parse(bytes.into())?.pairs().collect()
    }

    #[test]
    fn lists_are_read_as_people_save_them() {
        let text = "# note\n\n \"file:///a b\"\tgsiftp://h/x#1 # why\ngsiftp://h/d/ zoë/";
        let pair = |from, to| Pair::new(Place::parse(from).unwrap(), Place::parse(to).unwrap());
        let expected = [pair("/a b", "gsiftp://h/x#1"), pair("gsiftp://h/d/.", "zoë/")];
        let windows = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
        let wide: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), text.replace('\n', "\r").as_bytes(), windows.as_bytes(), &wide] {
            assert_eq!(parse_list(bytes).unwrap(), expected);
        }
    }

    #[test]
    fn a_line_that_could_mean_two_things_is_refused() {
        let names = ["a", "a b c", "\"a b", "- b", "\"\" b", "a ftp://h/b", "file://other/a b", "file://a b"];
        let tails = ["a disk #2.raw", "disk #2.raw b", "a disk 2", "a \"b\" 2 3", "a b 1K,2", "a b 1,-2"];
        for line in names.into_iter().chain(tails) {
            let error = parse_list(format!("a b\r\n{line}").as_bytes()).unwrap_err();
            assert!(error.to_string().starts_with("line 2: "), "{error}");
        }
    }

    #[test]
    fn a_range_may_follow_a_pair() {
        for (tail, range) in [
            ("b 2,3 #why", Some((2, Some(3)))),
            ("b 2,-1", Some((2, None))),
            ("\"b\" 2", Some((2, None))),
            ("\"b\" 0,-1 size=10;modify=1;mode=0644;", None),
            ("b -1,-1", None),
            ("\"b\" #2", None),
        ] {
            let slice = parse_line(&format!("a {tail}")).unwrap().unwrap().slice;
            assert_eq!(slice.map(|slice| (slice.offset, slice.length)), range, "{tail}");
        }
    }
}
