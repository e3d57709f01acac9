//! Wrong clocks, by libfaketime.

/// Variables under which a program takes the time of day from `FAKETIME` or `FAKETIME_TIMESTAMP_FILE`. The
/// loader expands `$LIB`. The `faketime` command is of no use: it leaves its program running when it is killed.
pub(crate) const FAKE_TIME: [(&str, &str); 2] =
    [("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1"), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")];

/// Words for `env` that put a program's clock off by `offset`, such as `+8d`.
pub(crate) fn off_by(offset: &str) -> Vec<String> {
    let variables = FAKE_TIME.into_iter().chain([("FAKETIME", offset)]);
    variables.map(|(name, value)| format!("{name}={value}")).collect()
}
