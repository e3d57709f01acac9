//! A bucket of a test's own, in MinIO or Ceph, and a look into it with curl.

use std::{fs, path::Path};

use base64::prelude::*;
use tempfile::TempDir;

use crate::harness::{
    disk::PrivateDisk,
    pki,
    process::{Launch, Process, command, wait_for},
    services::{Services, free_port},
};

/// The domain below which MinIO serves buckets as hosts. No resolver is asked for it.
pub(super) const DOMAIN: &str = "s3.test";

pub(super) struct Store {
    pub(super) endpoint: String,
    pub(super) key: [String; 2],
    pub(super) bucket: String,
    _minio: Option<(Process, TempDir)>,
}

impl Store {
    pub(super) fn ceph() -> Self {
        let services = Services::shared();
        let key =
            ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| services.variable(name).to_owned());
        Self {
            endpoint: services.variable("AWS_ENDPOINT_URL").to_owned(),
            key,
            bucket: String::new(),
            _minio: None,
        }
        .with_new_bucket(&[])
    }

    pub(super) fn minio() -> Self {
        Self::start_minio("http", None)
    }

    /// With the test PKI's host certificate.
    pub(super) fn minio_with_tls() -> Self {
        Self::start_minio("https", None)
    }

    pub(super) fn minio_on(disk: &PrivateDisk) -> Self {
        Self::start_minio("http", Some(disk))
    }

    fn start_minio(scheme: &str, disk: Option<&PrivateDisk>) -> Self {
        // micromamba needs the caller's settings.
        let mut install =
            std::process::Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/install-conda"));
        let programs = install.args(["minio", "minio-server"]).run().succeeds();
        let (folder, key) =
            (TempDir::new().unwrap(), ["minio".to_owned(), format!("{:032x}", fastrand::u128(..))]);
        for (from, to) in
            [("host.pem", "public.crt"), ("host.key", "private.key")].iter().filter(|_| scheme == "https")
        {
            fs::copy(pki::file(from), folder.path().join(to)).unwrap();
        }
        let address = format!("127.0.0.1:{}", free_port());
        let mut minio = command("env")
            .args(disk.map(PrivateDisk::entrance).unwrap_or_default())
            .arg(Path::new(programs.trim()).join("minio"))
            .args(["server", "--quiet", "--address", &address, "--certs-dir"])
            .args([folder.path(), &disk.map_or(folder.path(), PrivateDisk::inside).join("data")])
            .envs([
                ("MINIO_ROOT_USER", key[0].as_str()),
                ("MINIO_ROOT_PASSWORD", &key[1]),
                ("MINIO_DOMAIN", DOMAIN),
            ])
            // The last lets it use the system's disk.
            .envs([("MINIO_BROWSER", "off"), ("MINIO_UPDATE", "off"), ("MINIO_CI_CD", "on")])
            .env("HOME", folder.path())
            .launch();
        let endpoint = format!("{scheme}://{address}");
        wait_for("MinIO", || {
            assert!(minio.is_running());
            let mut ask = curl();
            ask.arg(format!("{endpoint}/minio/health/cluster")).run().status.success().then_some(())
        });
        Self { endpoint, key, bucket: String::new(), _minio: Some((minio, folder)) }.with_new_bucket(&[])
    }

    pub(super) fn with_new_bucket(mut self, headers: &[&str]) -> Self {
        self.bucket = format!("b{:016x}", fastrand::u64(..));
        self.request("PUT", "", headers, "");
        self
    }

    pub(super) fn with_versioning(self) -> Self {
        self.request(
            "PUT",
            "?versioning=",
            &[],
            "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>",
        );
        self
    }

    pub(super) fn provider(&self) -> String {
        format!("s3://{}/store", self.bucket)
    }

    /// `NAME=VALUE` words for a server that reaches this store at `endpoint`.
    pub(super) fn variables(&self, endpoint: &str) -> Vec<String> {
        vec![
            format!("AWS_ENDPOINT_URL={endpoint}"),
            format!("AWS_ACCESS_KEY_ID={}", self.key[0]),
            format!("AWS_SECRET_ACCESS_KEY={}", self.key[1]),
            "AWS_ALLOW_HTTP=true".to_owned(),
        ]
    }

    /// The words for a key of MinIO's that may do all but `actions`.
    pub(super) fn key_without(&self, actions: &[&str]) -> Vec<String> {
        let statements = [("Allow", &["s3:*"][..]), ("Deny", actions)].map(|(effect, actions)| {
            serde_json::json!({"Effect": effect, "Action": actions, "Resource": "arn:aws:s3:::*"})
        });
        let policy = serde_json::json!({"Version": "2012-10-17", "Statement": statements}).to_string();
        let policy: String = policy.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let form = format!("Action=AssumeRole&Version=2011-06-15&Policy={policy}");
        let answer = self.signed("sts").args(["-d", &form, &format!("{}/", self.endpoint)]).run().succeeds();
        [
            ("AWS_ACCESS_KEY_ID", "AccessKeyId"),
            ("AWS_SECRET_ACCESS_KEY", "SecretAccessKey"),
            ("AWS_SESSION_TOKEN", "SessionToken"),
        ]
        .map(|(variable, name)| format!("{variable}={}", elements(&answer, name)[0]))
        .into()
    }

    /// The key and size of every version whose key holds `part`.
    pub(super) fn versions(&self, part: &str) -> Vec<(String, u64)> {
        let listing = self.request("GET", "?versions=", &[], "");
        let versions = elements(&listing, "Version").into_iter();
        let versions = versions.map(|version| {
            (elements(version, "Key")[0].to_owned(), elements(version, "Size")[0].parse().unwrap())
        });
        versions.filter(|(key, _)| key.contains(part)).collect()
    }

    pub(super) fn delete_markers(&self) -> usize {
        elements(&self.request("GET", "?versions=", &[], ""), "DeleteMarker").len()
    }

    /// `rest` follows the bucket's URL. Older versions of curl sign a query as it is written.
    pub(super) fn request(&self, method: &str, rest: &str, headers: &[&str], body: &str) -> String {
        let digest = command("sh").args(["-c", r#"printf %s "$0" | md5sum"#, body]).run().succeeds();
        let digest = BASE64_STANDARD.encode(u128::from_str_radix(&digest[..32], 16).unwrap().to_be_bytes());
        let mut curl = self.signed("s3");
        curl.args(["-X", method, "--data-raw", body, "-H", "Content-Type: application/xml"]);
        curl.args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "-H", &format!("Content-MD5: {digest}")]);
        curl.args(headers.iter().flat_map(|header| ["-H", header]));
        curl.arg(format!("{}/{}{rest}", self.endpoint, self.bucket)).run().succeeds()
    }

    fn signed(&self, service: &str) -> std::process::Command {
        let mut curl = curl();
        curl.args(["--aws-sigv4", &format!("aws:amz:us-east-1:{service}"), "--user", &self.key.join(":")]);
        curl
    }
}

fn curl() -> std::process::Command {
    let mut curl = command("curl");
    curl.args(["-sS", "--fail-with-body", "--cacert"]).arg(pki::file("ca.pem"));
    curl
}

/// The content of each XML element of this name.
pub(super) fn elements<'a>(xml: &'a str, name: &str) -> Vec<&'a str> {
    let (start, end) = (format!("<{name}>"), format!("</{name}>"));
    xml.split(&start).skip(1).map(|rest| rest.split_once(&end).unwrap().0).collect()
}
