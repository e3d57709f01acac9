//! How the JSON object that answers a call is cut into replies, and put together again.
//!
//! The first line holds the object with its lists empty. Each later line holds items to add to a list.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use crate::{ProtocolError, Reply, visible::is_invisible};

/// The code of a reply that more replies follow.
const PART: u16 = 113;
/// A reply is closed once it has this many bytes.
const PART_LEN: usize = 64 << 10;

/// Tells the client that the call is still running.
pub fn keep_alive() -> Reply {
    Reply::new(PART, "Working.")
}

/// The preliminary replies and the last one that carry `answer`.
pub fn split(mut answer: Value) -> (Vec<Reply>, Reply) {
    let mut items = Vec::new();
    for (key, value) in answer.as_object_mut().into_iter().flatten() {
        if let Value::Array(list) = value {
            items.extend(list.drain(..).map(|item| json_line(&json!({ key: [item] }))));
        }
    }
    let (mut parts, mut lines, mut length) = (Vec::new(), vec![json_line(&answer)], 0);
    for item in items {
        if length >= PART_LEN {
            parts.push(Reply::with_items(PART, "Answer:", lines.drain(..)));
            length = 0;
        }
        length += item.len();
        lines.push(item);
    }
    (parts, Reply::with_items(200, "Answer:", lines))
}

/// `value` with every control or invisible character escaped. JSON demands that only of the C0 ones, but
/// terminals obey the others too.
pub fn json_line(value: &Value) -> String {
    let mut line = String::new();
    for character in value.to_string().chars() {
        match character.is_control() || is_invisible(character) {
            true => {
                line.extend(character.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")))
            }
            false => line.push(character),
        }
    }
    line
}

/// Puts an answer together.
#[derive(Debug, Default)]
pub struct Joiner {
    object: Map<String, Value>,
    length: usize,
}

impl Joiner {
    /// The longest answer, in bytes.
    pub const MAX_LEN: usize = 128 << 20;

    /// Takes the next reply to the call.
    pub fn push(&mut self, reply: &Reply) -> Result<(), ProtocolError> {
        for line in reply.items() {
            self.length += line.len();
            if self.length > Self::MAX_LEN {
                return Err(ProtocolError::new(format!("an answer is limited to {} bytes", Self::MAX_LEN)));
            }
            let fields: Map<_, _> =
                serde_json::from_str(line).map_err(|_| ProtocolError::malformed("answer", line))?;
            for (key, value) in fields {
                match (self.object.get_mut(&key), value) {
                    (Some(Value::Array(list)), Value::Array(more)) => list.extend(more),
                    (_, value) => _ = self.object.insert(key, value),
                }
            }
        }
        Ok(())
    }

    /// Reads the whole answer. Fields that `T` does not have are skipped.
    pub fn finish<T: DeserializeOwned>(self) -> Result<T, ProtocolError> {
        serde_json::from_value(self.object.into())
            .map_err(|error| ProtocolError::new(format!("malformed answer: {error}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_answer_comes_in_parts() {
        let answer = json!({ "count": 7, "none": [], "items": vec!["a\u{85}\r\n".repeat(9); 5000] });
        let (parts, last) = split(answer.clone());
        assert!(parts.len() > 1 && parts.iter().all(|part| part.to_string().len() < 2 * PART_LEN));
        let mut joiner = Joiner::default();
        for reply in [keep_alive()].iter().chain(&parts).chain([&last]) {
            joiner.push(reply).unwrap();
        }
        assert_eq!(joiner.finish::<Value>().unwrap(), answer);
    }

    #[test]
    fn a_bare_success_is_no_clean_scrub() {
        assert!(Joiner::default().finish::<crate::extension::records::ScrubReport>().is_err());
    }
}
