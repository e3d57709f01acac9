//! What a store's refusals mean. object_store gives their status and body only as text.

use blobferry_dsi::{Error, ErrorKind};

use crate::{provider::interface::ARCHIVED, remote::explain};

/// The text of the first XML element of this name.
pub(super) fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    Some(text.split_once(&format!("<{name}>"))?.1.split_once('<')?.0)
}

/// Of an XML error, only the code and the message: the rest can echo credentials. Any other body is cut short.
pub(super) fn without_body(cause: &str) -> String {
    let start = cause.find("<?xml").or_else(|| cause.find("<Error>")).unwrap_or(cause.len());
    let fields: Vec<_> = ["Code", "Message"].into_iter().filter_map(|name| field(cause, name)).collect();
    let mut text = format!("{}{}", &cause[..start], fields.join(": "));
    if field(cause, "Code") == Some("RequestTimeTooSkewed") {
        text.insert_str(0, "this machine's clock is wrong, or the store's; set it right: ");
    }
    text.replace(char::is_control, " ").chars().take(1000).collect()
}

/// Whether the store, or the quota of the bucket, has no room.
pub(super) fn is_full(cause: &str) -> bool {
    cause.contains("507 Insufficient Storage")
        // MinIO's 500 for a disk that fills up within a large object.
        || cause.contains("no space left on device")
        || field(cause, "Code").is_some_and(|code| {
            ["QuotaExceeded", "InsufficientCapacity", "StorageFull"].iter().any(|end| code.ends_with(end))
        })
}

pub(super) fn is_missing_object(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::NotFound { .. }) && !explain(error).contains("NoSuchBucket")
}

pub(super) fn is_past_the_end(error: &object_store::Error) -> bool {
    let cause = explain(error);
    ["416 Range Not Satisfiable", "InvalidRange", "Wanted range starting at"]
        .iter()
        .any(|sign| cause.contains(sign))
}

pub(super) fn is_in_cold_storage(error: &object_store::Error) -> bool {
    field(&explain(error), "Code") == Some("InvalidObjectState")
}

pub(super) fn failed(action: &str) -> impl Fn(object_store::Error) -> Error {
    move |error| {
        let cause = explain(&error);
        let kind = if is_full(&cause) { ErrorKind::NoSpace } else { ErrorKind::Unavailable };
        let cause = if is_in_cold_storage(&error) {
            format!("an object is {ARCHIVED}")
        } else {
            without_body(&cause)
        };
        Error::new(kind, format!("{action}: {cause}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_shows_its_cause_but_not_the_token() {
        let error = "400: <?xml?><Error><Code>ExpiredToken</Code><Message>Too old</Message><Token-0>abc</Token-0></Error>";
        assert_eq!(without_body(error), "400: ExpiredToken: Too old");
    }

    #[test]
    fn a_refusal_for_clock_skew_names_the_clock() {
        assert!(
            without_body("403: <Error><Code>RequestTimeTooSkewed</Code></Error>")
                .contains("this machine's clock")
        );
    }
}
