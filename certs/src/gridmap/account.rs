//! The account names of a grid-mapfile, which become the names of homes.

use aws_lc_rs::digest::{SHA256, digest};

use crate::Dn;
use crate::name::escape;

/// The longest name of a folder.
const MAX_LENGTH: usize = 255;
/// What Unix, Kerberos and Windows names hold beside letters and digits.
const PUNCTUATION: &str = "._-@+$\\'";

/// The account that `word` gives to `subject`.
///
/// For a pool, `.NAME`, Globus leases each subject one of the Unix accounts `NAME001` and so on. A
/// hash of the subject needs no record of leases, and is the same on every server.
pub(super) fn for_subject(word: &str, subject: &Dn) -> Result<String, String> {
    let name = match word.strip_prefix('.') {
        None => word.to_owned(),
        Some(pool) => {
            let hash = digest(&SHA256, subject.folded().as_bytes());
            format!("{}-{}", if pool.is_empty() { "pool" } else { pool }, hex::encode(&hash.as_ref()[..8]))
        }
    };
    check(&name).map(|()| name)
}

/// Beyond ASCII, all but the quotes, separators and invisible characters that editors put in.
fn is_allowed(c: char) -> bool {
    let is_punctuation = matches!(
        c,
        '\u{80}'..='\u{bf}' | '\u{2000}'..='\u{206f}' | '\u{3000}'..='\u{3002}' | '\u{feff}'..='\u{ff20}'
    );
    c.is_alphanumeric() || PUNCTUATION.contains(c) || !(c.is_ascii() || is_punctuation)
}

pub(super) fn check(name: &str) -> Result<(), String> {
    let why = match name.chars().find(|c| !is_allowed(*c)) {
        _ if name.len() > MAX_LENGTH => {
            return Err(format!("an account name is limited to {MAX_LENGTH} bytes"));
        }
        _ if name.starts_with(['"', '\'']) => "write it without quotes".to_owned(),
        Some(';' | '|' | ' ') => "separate accounts with commas".to_owned(),
        Some(_) => format!("it may hold letters, digits and {PUNCTUATION}"),
        None if name.starts_with(['.', '$']) => "it starts with a dot or a dollar sign".to_owned(),
        None => return Ok(()),
    };
    Err(format!("`{}` is not an account name: {why}", escape(name.as_bytes())))
}
