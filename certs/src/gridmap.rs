//! The grid-mapfile: which local accounts a distinguished name may use.

mod account;

use std::collections::HashMap;
use std::path::Path;

use crate::name::escape;
use crate::{Dn, LoadError, files};

/// How many bad lines of one file are named; the rest are counted.
const MAX_WARNINGS: usize = 20;

/// A parsed grid-mapfile, whose lines look like `"/O=Grid/CN=Jane Doe" jane,archive`.
#[derive(Clone, Debug, Default)]
pub struct GridMap {
    /// By folded name; then each spelling of it, in the order of the file.
    entries: HashMap<String, Vec<Entry>>,
    warnings: Vec<String>,
    /// The last line is bad and has no line end, as if its writer had not finished.
    pub(crate) is_cut_short: bool,
}

#[derive(Clone, Debug)]
struct Entry {
    subject: Dn,
    accounts: Vec<String>,
    /// The number of the subject's first bad line.
    bad_line: Option<usize>,
}

impl GridMap {
    /// Reads the file. A line that cannot be understood is an error, which gives its number.
    pub fn load(path: &Path) -> Result<Self, LoadError> {
        let map = Self::load_good_lines(path)?;
        if map.warnings.is_empty() { Ok(map) } else { Err(map.first_fault()) }
    }

    /// Leaves out what cannot be understood, and names it in [`warnings`](Self::warnings), so that a
    /// bad line concerns only its own subject. A file that has bad lines and maps nobody is an error.
    pub fn load_good_lines(path: &Path) -> Result<Self, LoadError> {
        let map = Self::parse(&files::read(path)?, &path.display().to_string());
        let maps_nobody = map.entries.values().flatten().all(|entry| entry.accounts.is_empty());
        if maps_nobody && !map.warnings.is_empty() { Err(map.first_fault()) } else { Ok(map) }
    }

    pub(crate) fn parse(text: &[u8], origin: &str) -> Self {
        let (mut map, mut faults) = (Self::default(), 0);
        let lines = (text.split(|&byte| byte == b'\n'))
            .flat_map(|line| line.trim_ascii_end().split(|&byte| byte == b'\r'));
        for (number, line) in (1..).zip(lines) {
            // Files that were joined have a byte-order mark in the middle.
            let line = line.strip_prefix(files::BYTE_ORDER_MARK).unwrap_or(line).trim_ascii();
            let is_blank = line.is_empty() || line.starts_with(b"#");
            let fault = if is_blank { None } else { map.add_line(line, number).err() };
            map.is_cut_short = fault.is_some() && !text.ends_with(b"\r");
            faults += usize::from(fault.is_some());
            let named = fault.filter(|_| faults <= MAX_WARNINGS);
            map.warnings.extend(named.map(|why| format!("{origin}, line {number}: {why}")));
        }
        if faults > MAX_WARNINGS {
            map.warnings.push(format!("{origin}: {} more lines are bad", faults - MAX_WARNINGS));
        }
        map
    }

    /// Takes the accounts up to the first fault.
    fn add_line(&mut self, line: &[u8], number: usize) -> Result<(), String> {
        let (subject, listed) = split_line(line)?;
        let spellings = self.entries.entry(subject.folded()).or_default();
        let index = spellings.iter().position(|entry| entry.subject == subject).unwrap_or_else(|| {
            spellings.push(Entry { subject, accounts: Vec::new(), bad_line: None });
            spellings.len() - 1
        });
        let entry = &mut spellings[index];
        entry.add_accounts(listed).inspect_err(|_| entry.bad_line = entry.bad_line.or(Some(number)))
    }

    fn first_fault(&self) -> LoadError {
        LoadError::invalid("bad grid-mapfile", self.warnings.first().map_or("", String::as_str))
    }

    /// The bad lines, each with its file, number and fault.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The accounts of `identity`, the default one first. Empty if it is not mapped.
    ///
    /// As in Globus, ASCII case does not count; but lines with the exact spelling come first.
    /// A pool, `.NAME`, gives each subject an account of its own: `NAME-` and 16 hexadecimal digits.
    pub fn accounts(&self, identity: &Dn) -> &[String] {
        self.entry(identity).map_or(&[], |entry| &entry.accounts)
    }

    /// Whether any subject maps to `account`.
    pub fn has_account(&self, account: &str) -> bool {
        self.entries.values().flatten().any(|entry| entry.accounts.iter().any(|known| known == account))
    }

    /// Why `identity` does not get the account that it asked for, in words for its owner.
    #[doc(hidden)]
    pub fn refusal(&self, identity: &Dn) -> String {
        match self.entry(identity).map(|entry| entry.bad_line) {
            None => format!("{identity} is not in the grid-mapfile"),
            Some(None) => format!("the grid-mapfile does not give {identity} that account"),
            Some(Some(number)) => format!("line {number} of the grid-mapfile, for {identity}, is bad"),
        }
    }

    /// Fails, with the reason, unless a grid-mapfile can give an account of this name.
    #[doc(hidden)]
    pub fn check_account(name: &str) -> Result<(), String> {
        account::check(name)
    }

    fn entry(&self, identity: &Dn) -> Option<&Entry> {
        let spellings = self.entries.get(&identity.folded())?;
        spellings.iter().find(|entry| entry.subject == *identity).or(spellings.first())
    }

    /// The line that maps `identity` to `account`, with its line end.
    pub fn line(identity: &Dn, account: &str) -> String {
        // The `\xHH` of an unprintable byte means the same in a `Dn` and in the file; any other backslash is literal.
        let mut quoted = identity.as_str().replace('\\', r"\\").replace('"', "\\\"");
        if quoted.contains(r"\x") {
            for escaped in (0..b' ').chain(0x7F..=0xFF).map(|byte| escape(&[byte])) {
                quoted = quoted.replace(&format!("\\{escaped}"), &escaped);
            }
        }
        format!("\"{quoted}\" {account}\n")
    }
}

impl Entry {
    fn add_accounts(&mut self, listed: &[u8]) -> Result<(), String> {
        let listed = str::from_utf8(listed).map_err(|_| "an account name is not UTF-8")?;
        let before = self.accounts.len();
        for word in listed.split(|c: char| c == ',' || c.is_whitespace()).filter(|word| !word.is_empty()) {
            self.accounts.push(account::for_subject(word, &self.subject)?);
        }
        if self.accounts.len() > before {
            Ok(())
        } else {
            Err(format!("no account follows {}", self.subject))
        }
    }
}

/// The subject, and what follows it up to any comment.
fn split_line(line: &[u8]) -> Result<(Dn, &[u8]), String> {
    let (name, rest) = match line {
        [b'"', quoted @ ..] => unquote(quoted).ok_or("the closing quote is missing")?,
        _ => {
            let (name, rest) =
                line.split_at(line.iter().position(u8::is_ascii_whitespace).unwrap_or(line.len()));
            (name.to_vec(), rest)
        }
    };
    let subject = Dn::from_slash_form(&name).map_err(|error| error.to_string())?;
    let listed = rest.split(|&byte| byte == b'#').next().unwrap_or_default();
    // `/CN=Jane Doe jane` would otherwise give `/CN=Jane` the accounts `Doe` and `jane`.
    let has_spaces = |each: &[u8]| each.trim_ascii().iter().any(u8::is_ascii_whitespace);
    if !line.starts_with(b"\"") && listed.split(|&byte| byte == b',').any(has_spaces) {
        return Err("a name that holds spaces must be in double quotes".into());
    }
    Ok((subject, listed))
}

/// Splits at the closing quote, resolving `\xHH` and backslash escapes before it.
fn unquote(mut text: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut name = Vec::new();
    loop {
        let byte;
        (byte, text) = match text {
            [] => return None,
            [b'"', rest @ ..] => return Some((name, rest)),
            [b'\\', b'x', high, low, rest @ ..] if digit(high).and(digit(low)).is_some() => {
                ((digit(high)? * 16 + digit(low)?) as u8, rest)
            }
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (*byte, rest),
        };
        name.push(byte);
    }
}
