//! The HTTP client that the settings describe: whom it trusts, and by which way it connects.

use std::{num::NonZeroU32, time::Duration};

use object_store::{
    ClientConfigKey, ClientOptions,
    client::{HttpClient, HttpConnector},
};
use reqwest::{
    Certificate, NoProxy, Proxy,
    dns::{Addrs, Name, Resolve, Resolving},
};

use super::{profile::read_text, settings::Settings, transport::Transport};
use crate::{random::random_bytes, remote::explain};

const CONNECT_TIME: Duration = Duration::from_secs(5);
const FIRST_STALL: Duration = Duration::from_secs(15);
/// With the pauses between them, they last up to 15 seconds; then another provider gets its turn.
const ATTEMPTS: u32 = 6;

/// Serves both the bucket and the services that give out credentials.
#[derive(Debug)]
pub(super) struct Connector(pub(super) Transport);

impl Connector {
    pub(super) fn new(settings: &Settings) -> Result<Self, String> {
        let attempts = settings.parse("AWS_MAX_ATTEMPTS", "from 1 to 20", |value| {
            value.parse().ok().map(NonZeroU32::get).filter(|count| *count <= 20)
        })?;
        Ok(Self(Transport {
            client: client(settings)?,
            attempts: attempts.unwrap_or(ATTEMPTS),
            first_stall: settings.duration("AWS_READ_TIMEOUT")?.unwrap_or(FIRST_STALL),
            allows_http: settings.is_on("AWS_ALLOW_HTTP")?,
        }))
    }
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        // object_store sets this for the metadata service and clears it for STS. Else it is the setting's text.
        let allows_http =
            options.get_config_value(&ClientConfigKey::AllowHttp).and_then(|text| text.parse().ok());
        Ok(HttpClient::new(Transport {
            allows_http: allows_http.unwrap_or(self.0.allows_http),
            ..self.0.clone()
        }))
    }
}

fn client(settings: &Settings) -> Result<reqwest::Client, String> {
    let invalid = |name: &'static str| move |error: reqwest::Error| format!("{name}: {}", explain(&error));
    let mut builder = reqwest::Client::builder()
        .user_agent(
            settings.get("AWS_USER_AGENT").unwrap_or(concat!("blobferry/", env!("CARGO_PKG_VERSION"))),
        )
        .http1_only()
        // A signature holds for one host, and a redirect could lead from TLS to plain HTTP.
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(settings.duration("AWS_CONNECT_TIMEOUT")?.unwrap_or(CONNECT_TIME))
        .tls_danger_accept_invalid_certs(settings.is_on("AWS_ALLOW_INVALID_CERTIFICATES")?);
    if let Some(time) = settings.duration("AWS_TIMEOUT")? {
        builder = builder.timeout(time);
    }
    if let Some(time) = settings.duration("AWS_POOL_IDLE_TIMEOUT")? {
        builder = builder.pool_idle_timeout(time);
    }
    if let Some(count) =
        settings.parse("AWS_POOL_MAX_IDLE_PER_HOST", "a number", |value| value.parse().ok())?
    {
        builder = builder.pool_max_idle_per_host(count);
    }
    if settings.flag("AWS_RANDOMIZE_ADDRESSES")? != Some(false) {
        builder = builder.dns_resolver(AnyAddress);
    }
    if let Some(url) = settings.get("AWS_PROXY_URL") {
        let excludes = settings.get("AWS_PROXY_EXCLUDES").and_then(NoProxy::from_string);
        builder = builder.proxy(Proxy::all(url).map_err(invalid("AWS_PROXY_URL"))?.no_proxy(excludes));
    }
    let proxy_ca = settings.get("AWS_PROXY_CA_CERTIFICATE").unwrap_or_default();
    let mut roots =
        Certificate::from_pem_bundle(proxy_ca.as_bytes()).map_err(invalid("AWS_PROXY_CA_CERTIFICATE"))?;
    let bundle = settings.get("AWS_CA_BUNDLE");
    if let Some(path) = bundle {
        let text =
            read_text(path.as_ref()).map_err(|error| format!("cannot read the CA bundle {path}: {error}"))?;
        let found = Certificate::from_pem_bundle(text.as_bytes()).ok().filter(|found| !found.is_empty());
        roots.extend(found.ok_or(format!("the CA bundle {path} is not a list of certificates in PEM"))?);
    }
    let is_alone = bundle.is_some() || settings.is_on("AWS_DISABLE_SYSTEM_CERTIFICATES")?;
    if is_alone { builder.tls_certs_only(roots) } else { builder.tls_certs_merge(roots) }
        .build()
        .map_err(invalid("cannot set up HTTP"))
}

/// Spreads the connections over all the addresses of a name, as large stores ask their clients to.
struct AnyAddress;

impl Resolve for AnyAddress {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let mut addresses: Vec<_> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
            addresses.sort_by_cached_key(|_| random_bytes::<2>());
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}
