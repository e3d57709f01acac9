//! The PostgreSQL and the Ceph that `scripts/services` starts.

use std::process::Command;

fn setting(name: &str) -> String {
    std::env::var(name)
        .unwrap_or_else(|_| panic!("{name} is not set; run this under `scripts/services COMMAND`"))
}

fn new_name() -> String {
    format!("t{}", hex::encode(crate::random::random_bytes::<8>()))
}

pub(super) fn sql(url: &str, statement: &str) {
    let output =
        Command::new("psql").args(["-Xq", "-v", "ON_ERROR_STOP=1", "-c", statement, url]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// The URL of an empty schema.
pub(crate) fn new_catalog() -> String {
    let (url, schema) = (setting("TEST_POSTGRES"), new_name());
    sql(&url, &format!("CREATE SCHEMA {schema}"));
    format!("{url}?options=-csearch_path%3D{schema}")
}

/// The URL of an empty place in the bucket.
pub(super) fn new_prefix() -> String {
    format!("s3://{}/{}", setting("S3_BUCKET"), new_name())
}
