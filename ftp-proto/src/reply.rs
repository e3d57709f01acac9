use std::fmt;

use base64::prelude::*;

use crate::{ProtocolError, printable};

/// The most text in one token. With its framing, that stays below the 16 KiB of one TLS record,
/// which is all that some clients unwrap of a token.
const MAX_TOKEN_TEXT: usize = 16_000;

/// The server's answer: a code and one or more lines, free of control characters.
/// `Display` writes it as it goes on the wire, with every CRLF.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    code: u16,
    lines: Vec<String>,
}

impl Reply {
    /// A reply of one line.
    pub fn new(code: u16, text: impl AsRef<str>) -> Self {
        Self { code, lines: vec![printable(text.as_ref())] }
    }

    /// A reply whose `items` each stand on a line that starts with a space.
    pub fn with_items(code: u16, title: &str, items: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut lines = vec![printable(title)];
        lines.extend(items.into_iter().map(|item| format!(" {}", printable(item.as_ref()))));
        lines.push("End.".to_owned());
        Self { code, lines }
    }

    /// The 335 reply that carries a token of the security exchange.
    pub fn security_data(token: &[u8]) -> Self {
        Self::new(335, format!("ADAT={}", BASE64_STANDARD.encode(token)))
    }

    /// The 632 reply that carries another reply, wrapped into `token`.
    pub fn protected(token: &[u8]) -> Self {
        Self { code: 632, lines: vec![BASE64_STANDARD.encode(token)] }
    }

    /// The 632 reply that carries this one; `wrap` turns each part of its text into a token.
    /// A part is whole lines, unless one before the last is too long for it.
    pub fn protect<E>(&self, mut wrap: impl FnMut(&[u8]) -> Result<Vec<u8>, E>) -> Result<Self, E> {
        let (text, mut lines) = (self.to_string(), Vec::new());
        // Globus clients read the code from the start of the last token, and abort if there is none.
        let last_line = text.trim_end().rfind('\n').map_or(0, |end| end + 1);
        let (mut rest, last) =
            text.as_bytes().split_at(if text.len() > MAX_TOKEN_TEXT { last_line } else { 0 });
        while !rest.is_empty() {
            let most = &rest[..rest.len().min(MAX_TOKEN_TEXT)];
            let length = most.iter().rposition(|byte| *byte == b'\n').map_or(most.len(), |end| end + 1);
            lines.push(BASE64_STANDARD.encode(wrap(&rest[..length])?));
            rest = &rest[length..];
        }
        lines.push(BASE64_STANDARD.encode(wrap(last)?));
        Ok(Self { code: 632, lines })
    }

    /// The three-digit code.
    pub fn code(&self) -> u16 {
        self.code
    }

    /// Whether another reply to the same command follows: the code is 1xx.
    pub fn is_preliminary(&self) -> bool {
        self.code < 200
    }

    /// The lines without their codes.
    pub fn lines(&self) -> &[String] {
        &self.lines
    }

    /// All lines as one.
    pub fn text(&self) -> String {
        self.lines.iter().map(|line| line.trim()).collect::<Vec<_>>().join(" ")
    }

    /// The lines between the first and the last, each without one leading space.
    pub fn items(&self) -> impl Iterator<Item = &str> {
        let inner = self.lines.get(1..self.lines.len() - 1).unwrap_or_default();
        inner.iter().map(|line| line.strip_prefix(' ').unwrap_or(line))
    }

    /// The token after `ADAT=`; empty if there is none.
    pub fn security_token(&self) -> Result<Vec<u8>, ProtocolError> {
        let text = self.text();
        decode(text.split_once("ADAT=").and_then(|(_, after)| after.split(' ').next()).unwrap_or_default())
    }

    /// Whether this is a 63x reply, which carries another.
    pub fn is_protected(&self) -> bool {
        (631..=633).contains(&self.code)
    }

    /// The reply inside a 63x reply; `unwrap` turns each token into plain text.
    pub fn unprotect<E: From<ProtocolError>>(
        &self,
        mut unwrap: impl FnMut(&[u8]) -> Result<Vec<u8>, E>,
    ) -> Result<Self, E> {
        let mut plain = Vec::new();
        for token in &self.lines {
            plain.extend(unwrap(&decode(token.trim())?)?);
            // A token may end anywhere in a line; some servers end one that ends a line with a NUL.
            if plain.pop_if(|last| *last == 0).is_some() && !plain.ends_with(b"\n") {
                plain.push(b'\n');
            }
        }
        let mut parser = ReplyParser::default();
        for line in String::from_utf8_lossy(&plain).lines() {
            if let Some(reply) = parser.push(line.as_bytes())? {
                return Ok(reply);
            }
        }
        Err(ProtocolError::new("a protected reply ends before its last line".to_owned()).into())
    }
}

fn decode(text: &str) -> Result<Vec<u8>, ProtocolError> {
    BASE64_STANDARD.decode(text).map_err(|_| ProtocolError::malformed("base64 token", text))
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, line) in self.lines.iter().enumerate() {
            if index + 1 == self.lines.len() {
                write!(f, "{} {line}\r\n", self.code)?;
            } else if index > 0 && line.starts_with(' ') {
                write!(f, "{line}\r\n")?;
            } else {
                write!(f, "{}-{line}\r\n", self.code)?;
            }
        }
        Ok(())
    }
}

/// Gathers lines into replies.
#[derive(Debug, Default)]
pub struct ReplyParser {
    unfinished: Option<Reply>,
    length: usize,
}

impl ReplyParser {
    /// The longest reply, in bytes.
    pub const MAX_LEN: usize = 4 << 20;

    /// Takes a line without its ending, and returns the reply that it completes.
    pub fn push(&mut self, line: &[u8]) -> Result<Option<Reply>, ProtocolError> {
        self.length += line.len() + 2;
        if self.length > Self::MAX_LEN {
            return Err(ProtocolError::new(format!("a reply is limited to {} bytes", Self::MAX_LEN)));
        }
        let line = printable(&String::from_utf8_lossy(line));
        let coded = split_code(&line);
        let mut reply = match (self.unfinished.take(), coded) {
            (Some(reply), _) => reply,
            (None, Some((code, ..))) => Reply { code, lines: Vec::new() },
            (None, None) => return Err(ProtocolError::malformed("reply", &line)),
        };
        let own = coded.filter(|(code, ..)| *code == reply.code);
        let (is_last, text) = own.map_or((false, line.as_str()), |(_, is_last, text)| (is_last, text));
        reply.lines.push(text.to_owned());
        if is_last {
            self.length = 0;
            return Ok(Some(reply));
        }
        self.unfinished = Some(reply);
        Ok(None)
    }
}

/// The code of a line, whether the line ends a reply, and its text.
fn split_code(line: &str) -> Option<(u16, bool, &str)> {
    let (digits, after) = line.split_at_checked(3)?;
    let code = digits.parse().ok().filter(|code| (100..700).contains(code))?;
    match after.split_at_checked(1) {
        Some(("-", text)) => Some((code, false, text)),
        Some((" ", text)) => Some((code, true, text)),
        _ => after.is_empty().then_some((code, true, after)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(wire: &str) -> Vec<Reply> {
        let mut parser = ReplyParser::default();
        wire.lines().filter_map(|line| parser.push(line.as_bytes()).unwrap()).collect()
    }

    #[test]
    fn only_the_same_code_ends_a_reply() {
        let replies = parse("550-First\r\n550-Second\r\n226 Inner\r\n550 End.\r\n200\r\n");
        assert_eq!(replies[0].lines(), ["First", "Second", "226 Inner", "End."]);
        assert_eq!(replies[1], Reply::new(200, ""));
        assert!(ReplyParser::default().push(b"SSH-2.0").is_err());
    }

    #[test]
    fn text_cannot_forge_a_reply() {
        let reply = Reply::with_items(250, "a\r\n250 b", ["250 c", "d\n250 \u{1b}"]);
        assert_eq!(parse(&reply.to_string()), [reply]);
    }

    #[test]
    fn a_protected_reply_may_be_split_anywhere() {
        let inner = Reply::with_items(211, "Features", ["DCAU"]);
        for tokens in [
            &["211-Features\r\n DCAU\r\n211 End.\r\n"][..],
            &["211-Features\r\n", " DCAU\r\n\0", "211 End.\r\n"],
            &["211-Features\0", " DCAU\0", "211 End.\0"],
            &["211-Fea", "tures\r", "\n DCAU\r\n211 E", "nd.\r\n"],
        ] {
            let outer =
                Reply { code: 632, lines: tokens.iter().map(|text| BASE64_STANDARD.encode(text)).collect() };
            assert_eq!(outer.unprotect(|token| Ok::<_, ProtocolError>(token.to_vec())).unwrap(), inner);
        }
    }

    #[test]
    fn a_long_reply_is_protected_in_parts_that_fit_a_record() {
        let inner =
            Reply::with_items(250, "Contents:", ["é".repeat(20_000), "a".repeat(9000), "b".repeat(9000)]);
        let mut lengths = Vec::new();
        let outer = inner.protect(|part| {
            lengths.push(part.len());
            Ok::<_, ProtocolError>(part.to_vec())
        });
        assert_eq!(lengths, [15, 16_000, 16_000, 8003, 9003, 9003, 10]);
        let read = parse(&outer.unwrap().to_string()).remove(0);
        assert_eq!(read.unprotect(|token| Ok::<_, ProtocolError>(token.to_vec())).unwrap(), inner);
    }

    #[test]
    fn an_endless_reply_is_refused() {
        let mut parser = ReplyParser::default();
        parser.push(b"211-").unwrap();
        assert!((0..5000).any(|_| parser.push(&[b' '; 1000]).is_err()));
    }
}
