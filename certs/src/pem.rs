//! PEM text as editors, mail and `cat` leave it: any line ends and indentation, and text around the blocks.

use base64::prelude::{BASE64_STANDARD, Engine};

const DASHES: &str = "-----";

pub(crate) struct Block {
    pub(crate) label: String,
    /// The `DEK-Info` header of a key in OpenSSL's traditional encryption.
    pub(crate) encryption: Option<String>,
    pub(crate) der: Vec<u8>,
}

/// The blocks whose label is `wanted`. A block that was cut short is an error, whatever its label.
pub(crate) fn blocks(text: &[u8], wanted: impl Fn(&str) -> bool) -> Result<Vec<Block>, String> {
    let text = String::from_utf8_lossy(text);
    let mut blocks = Vec::new();
    for block in text.split("-----BEGIN ").skip(1) {
        let (label, body) = (block.split_once(DASHES))
            .and_then(|(label, rest)| Some((label, rest.split_once(&format!("-----END {label}{DASHES}"))?.0)))
            .ok_or("damaged PEM: a block has no END line")?;
        if !wanted(label) {
            continue;
        }
        let (headers, data): (Vec<_>, Vec<_>) = body.split(['\r', '\n']).partition(|line| line.contains(':'));
        let data: String = data.iter().flat_map(|line| line.split_whitespace()).collect();
        let encryption = headers.iter().find_map(|line| line.trim().strip_prefix("DEK-Info:"));
        blocks.push(Block {
            label: label.into(),
            encryption: encryption.map(|value| value.trim().into()),
            der: BASE64_STANDARD.decode(data).map_err(|_| "damaged PEM: a block is not Base64")?,
        });
    }
    Ok(blocks)
}

/// At least one certificate.
pub(crate) fn certificates(text: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    match blocks(text, |label| matches!(label, "CERTIFICATE" | "X509 CERTIFICATE"))? {
        blocks if blocks.is_empty() => Err("no PEM certificate found".into()),
        blocks => Ok(blocks.into_iter().map(|block| block.der).collect()),
    }
}

pub(crate) fn encode(label: &str, der: &[u8]) -> String {
    let text = BASE64_STANDARD.encode(der);
    let lines: Vec<_> = text.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}
