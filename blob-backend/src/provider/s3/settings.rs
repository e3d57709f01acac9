//! The `AWS_*` variables and the profile, merged and checked. Errors are reasons for the operator.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    path::{Path, PathBuf},
    time::Duration,
};

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};

use super::profile;

/// The variables that object_store does not know, and that take effect or are checked here.
const OWN: [&str; 9] = [
    "AWS_CA_BUNDLE",
    "AWS_CONFIG_FILE",
    "AWS_EC2_METADATA_DISABLED",
    "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS",
    "AWS_MAX_ATTEMPTS",
    "AWS_PROFILE",
    "AWS_SHARED_CREDENTIALS_FILE",
    "AWS_USE_DUALSTACK_ENDPOINT",
    "AWS_USE_FIPS_ENDPOINT",
];
/// How the names begin that object_store knows, and that change nothing here.
const IDLE: [&str; 5] =
    ["AWS_BUCKET", "AWS_UNSIGNED_PAYLOAD", "AWS_HTTP2_", "AWS_COPY_IF", "AWS_CONDITIONAL_PUT"];

/// Keys of a profile, and the variables that they stand in for. An earlier one goes before a later.
const PROFILE_KEYS: [(&str, &str); 8] = [
    ("region", "AWS_DEFAULT_REGION"),
    ("s3.endpoint_url", "AWS_ENDPOINT"),
    ("endpoint_url", "AWS_ENDPOINT"),
    ("ca_bundle", "AWS_CA_BUNDLE"),
    ("max_attempts", "AWS_MAX_ATTEMPTS"),
    ("ignore_configured_endpoint_urls", "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS"),
    ("use_dualstack_endpoint", "AWS_USE_DUALSTACK_ENDPOINT"),
    ("use_fips_endpoint", "AWS_USE_FIPS_ENDPOINT"),
];
/// These come all from the variables, or all from the profile.
const PROFILE_CREDENTIALS: [(&str, &str); 6] = [
    ("aws_access_key_id", "AWS_ACCESS_KEY_ID"),
    ("aws_secret_access_key", "AWS_SECRET_ACCESS_KEY"),
    ("aws_session_token", "AWS_SESSION_TOKEN"),
    ("web_identity_token_file", "AWS_WEB_IDENTITY_TOKEN_FILE"),
    ("role_arn", "AWS_ROLE_ARN"),
    ("role_session_name", "AWS_ROLE_SESSION_NAME"),
];

/// Values by the one name that stands for all their spellings. With each is the name that the operator used.
pub(super) struct Settings(BTreeMap<String, (String, String)>);

impl Settings {
    /// `overrides` take the place of variables of the `environment`. An empty value is no value.
    pub(super) fn new(
        environment: impl IntoIterator<Item = (OsString, OsString)>,
        overrides: &[(String, String)],
        may_ask_the_machine: bool,
    ) -> Result<Self, String> {
        let (mut settings, mut home) = (Self(BTreeMap::new()), None);
        for (name, value) in environment {
            match name.to_str() {
                Some("HOME") => home = Some(PathBuf::from(value)),
                Some(name) if name.starts_with("AWS_") && !value.is_empty() => {
                    let value = value.to_str().ok_or(format!("{name} is not UTF-8"))?;
                    match main_name(name) {
                        Some(main) => settings.set(&main, name, value),
                        None => tracing::warn!(variable = name, "this setting of S3 has no effect"),
                    }
                }
                _ => {}
            }
        }
        for (name, value) in overrides {
            settings.set(&main_name(name).ok_or(format!("{name} is not a setting"))?, name, value);
        }
        settings.0.retain(|main, (name, value)| {
            let is_idle = IDLE.iter().any(|start| main.starts_with(start));
            is_idle.then(|| tracing::warn!(variable = name, "this setting of S3 has no effect"));
            !is_idle && !value.is_empty()
        });
        settings.add_profile(home.as_deref(), may_ask_the_machine)?;
        settings.check_credentials(may_ask_the_machine)?;
        settings.check_syntax()?;
        Ok(settings)
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|(_, value)| value.as_str())
    }

    /// What `parse` makes of a value. If that is nothing, the error says that it must be as `rule` says.
    pub(super) fn parse<T>(
        &self,
        name: &str,
        rule: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        self.0.get(name).map(|(name, value)| parse(value).ok_or(format!("{name} must be {rule}"))).transpose()
    }

    /// `None` if it is not set.
    pub(super) fn flag(&self, name: &str) -> Result<Option<bool>, String> {
        self.parse(name, "true or false", |value| match value.to_ascii_lowercase().as_str() {
            "1" | "true" | "on" | "yes" | "y" => Some(true),
            "0" | "false" | "off" | "no" | "n" => Some(false),
            _ => None,
        })
    }

    pub(super) fn is_on(&self, name: &str) -> Result<bool, String> {
        Ok(self.flag(name)? == Some(true))
    }

    pub(super) fn duration(&self, name: &str) -> Result<Option<Duration>, String> {
        let is_sane = |time: &Duration| !time.is_zero() && *time <= Duration::from_hours(24);
        self.parse(name, "a time such as 30s, of at most 24h", |value| {
            humantime::parse_duration(value).ok().filter(is_sane)
        })
    }

    pub(super) fn region(&self) -> &str {
        self.get("AWS_REGION").or(self.get("AWS_DEFAULT_REGION")).unwrap_or("us-east-1")
    }

    /// The URL to which the keys of `bucket` are appended.
    pub(super) fn bucket_url(&self, bucket: &str) -> Result<String, String> {
        if !is_name(bucket) {
            return Err(format!("the bucket's name must be {NAME_RULE}"));
        }
        let is_virtual = self.is_on("AWS_VIRTUAL_HOSTED_STYLE_REQUEST")?;
        let Some((name, endpoint)) = self.0.get("AWS_ENDPOINT_URL_S3").or(self.0.get("AWS_ENDPOINT")) else {
            for kind in ["AWS_USE_FIPS_ENDPOINT", "AWS_USE_DUALSTACK_ENDPOINT"] {
                if self.is_on(kind)? {
                    return Err(format!(
                        "{} is not supported; give that endpoint in AWS_ENDPOINT_URL",
                        self.0[kind].0
                    ));
                }
            }
            let host = format!("s3.{}.amazonaws.com", self.region());
            return Ok(if is_virtual {
                format!("https://{bucket}.{host}")
            } else {
                format!("https://{host}/{bucket}")
            });
        };
        if self.is_on("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS")? {
            return Err(format!("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS contradicts {name}; unset one of them"));
        }
        let url = parse_url(endpoint).ok_or(format!("{name} must be {URL_RULE}"))?;
        if url.scheme() == "http" && !self.is_on("AWS_ALLOW_HTTP")? {
            return Err(format!("{name} is plain HTTP, which needs AWS_ALLOW_HTTP=true"));
        }
        let endpoint = url.as_str().trim_end_matches('/');
        match url.domain() {
            _ if !is_virtual => Ok(format!("{endpoint}/{bucket}")),
            Some(host) if host.starts_with(&format!("{bucket}.")) => Ok(endpoint.to_owned()),
            Some(_) => Some(endpoint.replacen("://", &format!("://{bucket}."), 1))
                .filter(|url| parse_url(url).is_some())
                .ok_or("the bucket's name does not fit into a host name".to_owned()),
            None => Err(format!("virtual-hosted requests need a host name in {name}, not an address")),
        }
    }

    /// All that object_store takes from the settings. It uses an endpoint as it is only for virtual-hosted requests.
    pub(super) fn builder(&self, bucket: &str) -> Result<AmazonS3Builder, String> {
        let known = self
            .0
            .iter()
            .filter_map(|(name, (_, value))| Some((name.to_ascii_lowercase().parse().ok()?, value)));
        let builder =
            known.fold(AmazonS3Builder::new(), |builder, (key, value)| builder.with_config(key, value));
        let (builder, url) =
            (builder.with_bucket_name(bucket).with_region(self.region()), self.bucket_url(bucket)?);
        // The endpoint of a directory bucket follows from its name.
        if self.is_on("AWS_S3_EXPRESS")? {
            return Ok(builder);
        }
        Ok(builder.with_config(AmazonS3ConfigKey::S3Endpoint, url).with_virtual_hosted_style_request(true))
    }

    fn set(&mut self, main: &str, name: &str, value: &str) {
        self.0.insert(main.to_owned(), (name.to_owned(), value.to_owned()));
    }

    fn has_credentials(&self) -> bool {
        let has = |name| self.0.contains_key(name);
        has("AWS_ACCESS_KEY_ID")
            || has("AWS_SECRET_ACCESS_KEY")
            || has("AWS_WEB_IDENTITY_TOKEN_FILE") && has("AWS_ROLE_ARN")
    }

    /// A server that has its credentials and names no profile reads none, so a stray file cannot redirect it.
    fn add_profile(&mut self, home: Option<&Path>, may_ask_the_machine: bool) -> Result<(), String> {
        let is_asked_for = ["AWS_PROFILE", "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"]
            .iter()
            .any(|name| self.0.contains_key(*name));
        if !is_asked_for && (self.has_credentials() || may_ask_the_machine) {
            return Ok(());
        }
        let [config, credentials] =
            [("AWS_CONFIG_FILE", "~/.aws/config"), ("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials")]
                .map(|(name, default)| {
                    let path = self.get(name).unwrap_or(default);
                    path.strip_prefix("~/").map_or(Some(path.into()), |rest| Some(home?.join(rest)))
                });
        let title = self.get("AWS_PROFILE").unwrap_or("default").to_owned();
        let Some(profile) = profile::read(&title, config.as_deref(), credentials.as_deref())? else {
            if self.get("AWS_PROFILE").is_none() {
                return Ok(());
            }
            let files = [config, credentials]
                .map(|file| file.map_or("HOME (unset)".to_owned(), |file| file.display().to_string()));
            return Err(format!("there is no profile {title:?} in {}", files.join(" or ")));
        };
        let name_of = |key: &str| format!("{key} in the profile {title:?}");
        let mut keys = PROFILE_KEYS.to_vec();
        if !self.has_credentials() {
            let is_unsupported = |key: &&String| {
                key.starts_with("sso_")
                    || *key == "role_arn" && !profile.contains_key("web_identity_token_file")
                    || *key == "credential_process" && !profile.contains_key("aws_access_key_id")
            };
            if let Some(key) = profile.keys().find(is_unsupported) {
                return Err(format!(
                    "{} is not supported; give a key, or a web identity token",
                    name_of(key)
                ));
            }
            self.0.retain(|name, _| PROFILE_CREDENTIALS.iter().all(|(_, other)| name != other));
            keys.extend(PROFILE_CREDENTIALS);
        }
        for (key, main) in keys {
            if let Some(value) = profile.get(key).filter(|_| self.get(main).is_none()) {
                self.set(main, &name_of(key), value);
            }
        }
        let style = "AWS_VIRTUAL_HOSTED_STYLE_REQUEST";
        match profile.get("s3.addressing_style").map(String::as_str) {
            Some("virtual") if self.get(style).is_none() => self.set(style, style, "true"),
            None | Some("virtual" | "path" | "auto") => {}
            Some(_) => return Err(format!("{} must be path, virtual or auto", name_of("addressing_style"))),
        }
        Ok(())
    }

    /// Where object_store finds no other source, it asks the metadata service. That must be what was meant.
    fn check_credentials(&self, may_ask_the_machine: bool) -> Result<(), String> {
        let has = |name| self.0.contains_key(name);
        let why = if self.has_credentials() {
            if !has("AWS_ROLE_ARN") || has("AWS_WEB_IDENTITY_TOKEN_FILE") {
                return Ok(());
            }
            tracing::warn!("AWS_ROLE_ARN has no effect without AWS_WEB_IDENTITY_TOKEN_FILE");
            return Ok(());
        } else if !may_ask_the_machine {
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, or ask for instance credentials"
        } else if has("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI") {
            return Ok(());
        } else if has("AWS_CONTAINER_CREDENTIALS_FULL_URI") {
            if has("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE") {
                return Ok(());
            }
            "AWS_CONTAINER_CREDENTIALS_FULL_URI needs AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"
        } else if self.is_on("AWS_EC2_METADATA_DISABLED")? {
            "there is no key, and AWS_EC2_METADATA_DISABLED forbids instance credentials"
        } else {
            return Ok(());
        };
        Err(why.to_owned())
    }

    /// object_store panics at its first request if these do not fit into a URL or a header.
    fn check_syntax(&self) -> Result<(), String> {
        for name in ["AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN"] {
            self.parse(name, "free of spaces and line breaks", |value| {
                value.chars().all(|c| c.is_ascii_graphic()).then_some(())
            })?;
        }
        for name in ["AWS_REGION", "AWS_DEFAULT_REGION"] {
            self.parse(name, NAME_RULE, |value| is_name(value).then_some(()))?;
        }
        for name in ["AWS_ENDPOINT_URL_STS", "AWS_METADATA_ENDPOINT"] {
            self.parse(name, URL_RULE, parse_url)?;
        }
        Ok(())
    }
}

const NAME_RULE: &str = "letters, digits, and -._";
const URL_RULE: &str = "an http:// or https:// URL without a user or a query";

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

fn parse_url(text: &str) -> Option<reqwest::Url> {
    let url = reqwest::Url::parse(text).ok().filter(|_| text.parse::<http::Uri>().is_ok())?;
    let is_plain = !url.authority().contains('@') && url.query().is_none() && url.fragment().is_none();
    (is_plain && ["http", "https"].contains(&url.scheme())).then_some(url)
}

/// `None` for a name that is no setting.
fn main_name(name: &str) -> Option<String> {
    let name = match name.to_ascii_uppercase().as_str() {
        "AWS_DEFAULT_PROFILE" => "AWS_PROFILE".to_owned(),
        "AWS_SECURITY_TOKEN" => "AWS_SESSION_TOKEN".to_owned(),
        "AWS_EC2_METADATA_SERVICE_ENDPOINT" => "AWS_METADATA_ENDPOINT".to_owned(),
        other => other.to_owned(),
    };
    match name.to_ascii_lowercase().parse::<AmazonS3ConfigKey>() {
        Ok(key) => Some(format!("AWS_{}", key.as_ref().trim_start_matches("aws_").to_ascii_uppercase())),
        Err(_) => OWN.contains(&name.as_str()).then_some(name),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "AWS_ACCESS_KEY_ID=id AWS_SECRET_ACCESS_KEY=secret";

    /// `variables` are `NAME=VALUE` words, and `config` is the file in the home folder.
    fn load(variables: &str, config: &str, may_ask_the_machine: bool) -> Result<Settings, String> {
        let home = tempfile::tempdir().unwrap();
        std::fs::create_dir(home.path().join(".aws")).unwrap();
        std::fs::write(home.path().join(".aws/config"), config).unwrap();
        let pairs = variables.split(' ').filter_map(|word| word.split_once('='));
        let environment = pairs
            .map(|(name, value)| (name.into(), value.into()))
            .chain([("HOME".into(), home.path().into())]);
        Settings::new(environment, &[], may_ask_the_machine)
    }

    fn url(variables: &str, config: &str) -> Result<String, String> {
        load(&format!("{KEY} {variables}"), config, false)?.bucket_url("b")
    }

    #[test]
    fn the_bucket_is_named_once_in_each_style() {
        let config = "[default]\nendpoint_url=https://stray\n[profile p]\nregion=r\n\
                      [profile q]\nendpoint_url=https://all\nservices=s\n[services s]\ns3=\n endpoint_url=https://q";
        for (variables, expected) in [
            ("AWS_ENDPOINT_URL=", "https://s3.us-east-1.amazonaws.com/b"),
            ("AWS_PROFILE=p", "https://s3.r.amazonaws.com/b"),
            ("AWS_PROFILE=p AWS_DEFAULT_REGION=d", "https://s3.d.amazonaws.com/b"),
            ("AWS_PROFILE=q", "https://q/b"),
            ("AWS_PROFILE=q AWS_ENDPOINT_URL=https://e:9/", "https://e:9/b"),
            ("AWS_ENDPOINT_URL_S3=https://s AWS_ENDPOINT_URL=https://e", "https://s/b"),
            ("AWS_VIRTUAL_HOSTED_STYLE_REQUEST=true AWS_ENDPOINT=https://e:9/", "https://b.e:9"),
            ("AWS_VIRTUAL_HOSTED_STYLE_REQUEST=true AWS_ENDPOINT=https://b.e", "https://b.e"),
        ] {
            assert_eq!(url(variables, config).as_deref(), Ok(expected), "{variables}");
        }
    }

    #[test]
    fn invalid_settings_are_refused_with_their_name() {
        for (variables, cause) in [
            ("AWS_ENDPOINT=host:9000", "AWS_ENDPOINT must be an http"),
            ("AWS_ENDPOINT_URL=http://e", "needs AWS_ALLOW_HTTP"),
            ("AWS_ACCESS_KEY_ID=key\n", "AWS_ACCESS_KEY_ID must be free"),
            ("AWS_REGION=a/b", "AWS_REGION must be"),
            ("AWS_PROFILE=typo", "no profile \"typo\" in /"),
            ("AWS_USE_FIPS_ENDPOINT=true", "give that endpoint"),
            ("AWS_VIRTUAL_HOSTED_STYLE_REQUEST=maybe", "true or false"),
            ("AWS_VIRTUAL_HOSTED_STYLE_REQUEST=true AWS_ENDPOINT=https://127.0.0.1", "not an address"),
            ("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS=true AWS_ENDPOINT=https://e", "contradicts AWS_ENDPOINT"),
        ] {
            let refusal = url(variables, "").unwrap_err();
            assert!(refusal.contains(cause), "{refusal}");
        }
        assert!(load(KEY, "", false).unwrap().bucket_url("my bucket").unwrap_err().contains("bucket's name"));
    }

    #[test]
    fn credentials_all_come_from_the_one_intended_source() {
        let config = "[default]\naws_access_key_id=p\naws_secret_access_key=q\naws_session_token=t\n\
                      [profile sso]\nsso_session=x\n[profile role]\nrole_arn=r\naws_access_key_id=p";
        let key = |variables: &str| {
            let settings = load(variables, config, false).unwrap();
            ["AWS_ACCESS_KEY_ID", "AWS_SESSION_TOKEN"].map(|name| settings.get(name).unwrap_or("-")).join(" ")
        };
        assert_eq!(
            [key("AWS_SESSION_TOKEN=old"), key(&format!("{KEY} AWS_PROFILE=default"))],
            ["p t", "id -"]
        );
        for (variables, cause) in [
            ("AWS_PROFILE=sso", "sso_session in the profile \"sso\" is not supported"),
            ("AWS_PROFILE=role", "role_arn in the profile"),
            ("AWS_EC2_METADATA_DISABLED=true", "forbids"),
            (
                "AWS_CONTAINER_CREDENTIALS_FULL_URI=http://127.0.0.1",
                "needs AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
            ),
        ] {
            let refusal = load(variables, config, true).err().unwrap();
            assert!(refusal.contains(cause), "{refusal}");
        }
        assert!(load("", "", false).err().unwrap().starts_with("set AWS_ACCESS_KEY_ID"));
    }
}
