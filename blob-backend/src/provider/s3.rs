//! Packs and the journal as objects in an S3 bucket.

use std::{ops::Range, time::Duration};

use blobferry_dsi::{Error, ErrorKind, Result};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::{
    BackoffConfig, ClientConfigKey, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey},
    path::Path,
};
use tokio::runtime::Handle;

use super::{
    ARCHIVED, JOURNAL_FOLDER, JournalFolder, LABEL_FILE, MAX_LABEL, MAX_OBJECT, PackId, Priority, Provider,
    VisitPacks,
};
use crate::{Config, remote::explain};

/// Tries of one request, over some ten seconds; after them, another provider gets its turn.
const RETRIES: usize = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const RETRY_TIME: Duration = Duration::from_secs(120);
/// For one request, unless `AWS_TIMEOUT` is set: four packs at once need 2 Mbit/s.
const REQUEST_TIME: &str = "5m";

pub(crate) struct S3Provider {
    bucket: AmazonS3,
    prefix: Path,
    runtime: Handle,
}

impl S3Provider {
    /// `place` is `BUCKET` or `BUCKET/PREFIX`. Sends no request.
    pub(crate) fn new(place: &str, config: &Config) -> Result<Self> {
        let invalid = |why: String| Error::new(ErrorKind::Invalid, format!("cannot use s3://{place}: {why}"));
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        let mut builder = AmazonS3Builder::from_env();
        if std::env::var_os("AWS_TIMEOUT").is_none() {
            builder = builder.with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), REQUEST_TIME);
        }
        for (key, value) in &config.s3_settings {
            builder = builder.with_config(
                key.to_ascii_lowercase().parse().map_err(|error| invalid(explain(&error)))?,
                value,
            );
        }
        let sources = [
            AmazonS3ConfigKey::AccessKeyId,
            AmazonS3ConfigKey::WebIdentityTokenFile,
            AmazonS3ConfigKey::RoleArn,
        ];
        let [key, token_file, role] = sources.map(|source| builder.get_config_value(&source).is_some());
        if !(key || token_file && role || config.s3_instance_credentials) {
            return Err(invalid(
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or ask for instance credentials".to_owned(),
            ));
        }
        let runtime = crate::remote::runtime()?;
        // Signing the payload is what has the store check it: Ceph ignores the checksum headers.
        let builder = builder.with_bucket_name(bucket).with_unsigned_payload(false);
        check_settings(&builder).map_err(invalid)?;
        let builder = builder.with_retry(RetryConfig {
            max_retries: RETRIES,
            retry_timeout: RETRY_TIME,
            backoff: BackoffConfig { init_backoff: FIRST_PAUSE, ..BackoffConfig::default() },
        });
        let bucket = builder.build().map_err(|error| invalid(explain(&error)))?;
        Ok(Self { bucket, prefix: Path::parse(prefix).map_err(|error| invalid(explain(&error)))?, runtime })
    }

    fn path(&self, pack: PackId) -> Path {
        self.prefix.clone().join(pack.folder()).join(pack.file_name())
    }

    fn label_path(&self) -> Path {
        self.prefix.clone().join(LABEL_FILE)
    }

    fn journal_folder(&self, folder: JournalFolder) -> Path {
        self.prefix.clone().join(JOURNAL_FOLDER).join(folder.name())
    }

    fn remove_all(&self, paths: Vec<Path>) -> object_store::Result<()> {
        let removals = self.bucket.delete_stream(futures::stream::iter(paths).map(Ok).boxed());
        let failures =
            removals.filter(|removal| std::future::ready(!removal.as_ref().is_err_and(is_missing_object)));
        self.runtime.block_on(failures.try_for_each(async |_| Ok(())))
    }
}

impl Provider for S3Provider {
    fn is_remote(&self) -> bool {
        true
    }

    fn put(&self, pack: PackId, data: Bytes, _: Priority) -> Result<()> {
        self.runtime
            .block_on(self.bucket.put(&self.path(pack), data.into()))
            .map(drop)
            .map_err(failed("cannot write a pack"))
    }

    fn read(&self, pack: PackId, range: Range<u32>) -> Result<Bytes> {
        let damaged = |how| Err(Error::new(ErrorKind::Damaged, format!("pack {pack} is {how}")));
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        match self
            .runtime
            .block_on(self.bucket.get_range(&self.path(pack), range.start.into()..range.end.into()))
        {
            Ok(data) if data.len() == range.len() => Ok(data),
            Ok(_) => damaged("cut short"),
            Err(error) if is_missing_object(&error) => damaged("missing"),
            Err(error) if is_past_the_end(&error) => damaged("cut short"),
            Err(error) if explain(&error).contains("InvalidObjectState") => {
                Err(Error::new(ErrorKind::Damaged, format!("pack {pack} {ARCHIVED}")))
            }
            Err(error) => Err(failed("cannot read a pack")(error)),
        }
    }

    fn delete(&self, packs: &[PackId]) -> Result<()> {
        self.remove_all(packs.iter().map(|&pack| self.path(pack)).collect())
            .map_err(failed("cannot remove a pack"))
    }

    fn list(&self, visit: &mut VisitPacks) -> Result<()> {
        let mut pages = self.bucket.list(Some(&self.prefix)).try_chunks(1000);
        while let Some(page) = self.runtime.block_on(pages.next()) {
            let packs = page
                .map_err(|error| failed("cannot list the packs")(error.1))?
                .into_iter()
                .filter_map(|object| {
                    // Another repository may lie further down.
                    let pack = PackId::from_file_name(object.location.filename()?)
                        .filter(|pack| self.path(*pack) == object.location)?;
                    Some((pack, object.size.try_into().unwrap_or(u32::MAX)))
                });
            visit(&packs.collect::<Vec<_>>())?;
        }
        Ok(())
    }

    fn label(&self) -> Result<Option<String>> {
        match self.runtime.block_on(self.bucket.get_range(&self.label_path(), 0..MAX_LABEL.into())) {
            Ok(label) => Ok(Some(String::from_utf8_lossy(&label).into())),
            Err(error) if is_missing_object(&error) => Ok(None),
            Err(error) => Err(failed("cannot read the label of the packs")(error)),
        }
    }

    fn set_label(&self, label: &str) -> Result<()> {
        self.runtime
            .block_on(self.bucket.put(&self.label_path(), label.to_owned().into()))
            .map(drop)
            .map_err(failed("cannot label the bucket"))
    }

    fn put_object(&self, folder: JournalFolder, name: &str, data: Bytes) -> Result<()> {
        let path = self.journal_folder(folder).join(name);
        self.runtime
            .block_on(self.bucket.put(&path, data.into()))
            .map(drop)
            .map_err(failed("cannot write the journal"))
    }

    fn get_object(&self, folder: JournalFolder, name: &str) -> Result<Bytes> {
        let path = self.journal_folder(folder).join(name);
        self.runtime.block_on(self.bucket.get_range(&path, 0..MAX_OBJECT.into())).map_err(|error| {
            if is_missing_object(&error) || is_past_the_end(&error) {
                Error::new(ErrorKind::Damaged, format!("{name} is missing or empty"))
            } else {
                failed("cannot read the journal")(error)
            }
        })
    }

    fn list_objects(&self, folder: JournalFolder) -> Result<Vec<(String, u64)>> {
        let listing =
            self.runtime.block_on(self.bucket.list_with_delimiter(Some(&self.journal_folder(folder))));
        let objects = listing.map_err(failed("cannot list the journal"))?.objects.into_iter();
        Ok(objects.filter_map(|object| Some((object.location.filename()?.to_owned(), object.size))).collect())
    }

    fn delete_objects(&self, folder: JournalFolder, names: &[String]) -> Result<()> {
        self.remove_all(names.iter().map(|name| self.journal_folder(folder).join(name.as_str())).collect())
            .map_err(failed("cannot remove a part of the journal"))
    }
}

/// object_store panics at its first request if these do not fit into a URL or a header.
fn check_settings(builder: &AmazonS3Builder) -> Result<(), String> {
    use AmazonS3ConfigKey::{AccessKeyId, Bucket, Endpoint, Region, S3Endpoint, Token};
    for key in [AccessKeyId, Bucket, Endpoint, Region, S3Endpoint, Token] {
        let Some(value) = builder.get_config_value(&key) else { continue };
        let (is_sound, rule) = match key {
            Endpoint | S3Endpoint => {
                let uri = value.parse::<http::Uri>().ok();
                (
                    uri.is_some_and(|uri| matches!(uri.scheme_str(), Some("http" | "https"))),
                    "an http:// or https:// URL",
                )
            }
            Bucket | Region => (
                !value.is_empty() && value.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)),
                "letters, digits, and -._",
            ),
            _ => (value.chars().all(|c| c.is_ascii_graphic()), "free of spaces and line breaks"),
        };
        if !is_sound {
            return Err(format!("{} must be {rule}", key.as_ref().to_uppercase()));
        }
    }
    Ok(())
}

/// Of an XML error, only the code and the message: the rest can echo credentials.
fn without_body(cause: &str) -> String {
    let Some(start) = cause.find("<?xml").or_else(|| cause.find("<Error>")) else { return cause.to_owned() };
    let field = |name| Some(cause.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
    format!(
        "{}{}",
        &cause[..start],
        ["Code", "Message"].into_iter().filter_map(field).collect::<Vec<_>>().join(": ")
    )
}

fn is_missing_object(error: &object_store::Error) -> bool {
    matches!(error, object_store::Error::NotFound { .. }) && !explain(error).contains("NoSuchBucket")
}

fn is_past_the_end(error: &object_store::Error) -> bool {
    let cause = explain(error);
    ["416 Range Not Satisfiable", "InvalidRange", "Wanted range starting at"]
        .iter()
        .any(|sign| cause.contains(sign))
}

fn failed(action: &str) -> impl Fn(object_store::Error) -> Error {
    move |error| {
        let cause = without_body(&explain(&error));
        let is_full = ["QuotaExceeded", "InsufficientCapacity"].iter().any(|code| cause.contains(code));
        Error::new(
            if is_full { ErrorKind::NoSpace } else { ErrorKind::Unavailable },
            format!("{action}: {cause}"),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slips_in_the_settings_are_named() {
        for (place, key, value, cause) in [
            ("b", "AWS_ENDPOINT", "host:9000", "AWS_ENDPOINT must be an http"),
            ("b", "AWS_ACCESS_KEY_ID", "key\n", "AWS_ACCESS_KEY_ID must be free"),
            ("my bucket", "AWS_REGION", "here", "AWS_BUCKET must be"),
        ] {
            let mut config = Config::new("unused");
            let settings = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "secret"), (key, value)];
            config.s3_settings = settings.map(|(key, value)| (key.to_owned(), value.to_owned())).into();
            let refusal = S3Provider::new(place, &config).err().unwrap().to_string();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }

    #[test]
    fn an_error_keeps_its_cause_and_loses_the_token() {
        let error = "400: <?xml?><Error><Code>ExpiredToken</Code><Message>Too old</Message><Token-0>abc</Token-0></Error>";
        assert_eq!(without_body(error), "400: ExpiredToken: Too old");
    }
}
