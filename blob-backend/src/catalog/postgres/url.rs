//! What a catalog's URL asks for. Each parameter takes effect, or is refused.

use std::{collections::HashMap, net::IpAddr, path::PathBuf, str::FromStr, time::Duration};

use blobferry_dsi::{Error, ErrorKind, Result};
use percent_encoding::percent_decode_str;
use tokio_postgres::{
    Config,
    config::{ChannelBinding, Host, SslMode, SslNegotiation},
};

use super::tls::{Check, Tls};
use crate::remote::explain;

/// The parameters that tokio-postgres lacks, or would give another meaning.
const OWN_PARAMETERS: [&str; 8] = [
    "connect_timeout",
    "max_connections",
    "sslcert",
    "sslchecks",
    "sslkey",
    "sslmode",
    "sslrootcert",
    "target_session_attrs",
];
/// For what the URL leaves out. By these, a host that acknowledges nothing for 15 s is gone.
const DEFAULTS: [(&str, &str); 4] = [
    ("application_name", "blobferry"),
    ("keepalives_idle", "5"),
    ("keepalives_interval", "5"),
    ("tcp_user_timeout", "15000"),
];
const DEFAULT_CONNECTIONS: usize = 17;
/// One writes, and a reader may need a second snapshot.
const CONNECTION_RANGE: std::ops::RangeInclusive<usize> = 3..=1000;

pub(crate) struct Settings {
    /// In the order of the URL; never empty.
    pub(super) endpoints: Vec<Endpoint>,
    /// Its hosts are those of `endpoints`.
    pub(super) config: Config,
    pub(super) connect_timeout: Option<Duration>,
    pub(super) max_connections: usize,
    pub(super) tls: Option<Tls>,
}

/// One host of the URL.
#[derive(Clone, PartialEq)]
pub(super) struct Endpoint {
    pub(super) host: Host,
    /// `None` while the host's name is not resolved, and for a Unix socket.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
}

type Parameters = HashMap<String, String>;

impl Settings {
    /// Also reads the files that it names. Blocks.
    pub(super) fn parse(url: &str) -> Result<Self> {
        let (mut config, own) = split(url)?;
        let endpoints = endpoints(&config)?;
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        if let Some(wanted) = own.get("target_session_attrs")
            && !["any", "primary", "read-write"].contains(&wanted.as_str())
        {
            return Err(invalid(format!(
                "target_session_attrs={wanted} does not give a host that takes writes"
            )));
        }
        let max_connections = number(&own, "max_connections")?.unwrap_or(DEFAULT_CONNECTIONS);
        if !CONNECTION_RANGE.contains(&max_connections) {
            let (least, most) = CONNECTION_RANGE.into_inner();
            return Err(invalid(format!("max_connections must be from {least} to {most}")));
        }
        // As in libpq, zero and less mean no limit.
        let connect_timeout = number(&own, "connect_timeout")?.map(|seconds: i32| {
            if seconds > 0 { Duration::from_secs(seconds.unsigned_abs().into()) } else { Duration::MAX }
        });
        let tls = tls(&config, &own, &endpoints)?;
        config.ssl_mode(if tls.is_some() { SslMode::Require } else { SslMode::Disable });
        Ok(Self { endpoints, config, connect_timeout, max_connections, tls })
    }

    /// The configuration with no host but `endpoint`. A `Config` cannot drop a host, so it is copied.
    pub(super) fn config_for(&self, endpoint: &Endpoint) -> Config {
        let (all, mut one) = (&self.config, Config::new());
        match &endpoint.host {
            Host::Tcp(name) => one.host(name),
            Host::Unix(folder) => one.host_path(folder),
        };
        one.port(endpoint.port)
            .ssl_mode(all.get_ssl_mode())
            .ssl_negotiation(all.get_ssl_negotiation())
            .channel_binding(all.get_channel_binding())
            .keepalives(all.get_keepalives())
            .keepalives_idle(all.get_keepalives_idle());
        endpoint.address.map(|address| one.hostaddr(address));
        all.get_user().map(|user| one.user(user));
        all.get_password().map(|password| one.password(password));
        all.get_dbname().map(|name| one.dbname(name));
        all.get_options().map(|options| one.options(options));
        all.get_application_name().map(|name| one.application_name(name));
        all.get_tcp_user_timeout().map(|time| one.tcp_user_timeout(*time));
        all.get_keepalives_interval().map(|time| one.keepalives_interval(time));
        all.get_keepalives_retries().map(|count| one.keepalives_retries(count));
        one
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (&self.host, self.address) {
            (Host::Tcp(name), Some(address)) if *name != address.to_string() => {
                write!(f, "{name} ({address})")
            }
            (Host::Tcp(name), _) => write!(f, "{name}"),
            (Host::Unix(folder), _) => write!(f, "{}", folder.display()),
        }?;
        write!(f, " port {}", self.port)
    }
}

/// What tokio-postgres makes of `url` with the [`DEFAULTS`], and the [`OWN_PARAMETERS`].
fn split(url: &str) -> Result<(Config, Parameters)> {
    let (address, query) = url.split_once('?').unwrap_or((url, ""));
    let place = (address.strip_prefix("postgres://").or_else(|| address.strip_prefix("postgresql://")))
        .ok_or_else(|| invalid("it does not start with postgres://"))?;
    // tokio-postgres would take all before an `@` in a parameter for the user's name.
    let query = if place.contains(['/', '@']) { query.replace('@', "%40") } else { query.to_owned() };
    let (mut own, mut rest, mut defaults) = (Parameters::new(), Vec::new(), Vec::from(DEFAULTS));
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=') {
            Some((key, value)) if OWN_PARAMETERS.contains(&key) => {
                own.insert(key.to_owned(), percent_decode_str(value).decode_utf8_lossy().into_owned());
            }
            Some(("keepalives_count", value)) => rest.push(format!("keepalives_retries={value}")),
            given => {
                defaults.retain(|(default, _)| given.is_none_or(|(key, _)| key != *default));
                rest.push(pair.to_owned());
            }
        }
    }
    rest.extend(defaults.iter().map(|(key, value)| format!("{key}={value}")));
    let config = format!("{address}?{}", rest.join("&")).parse().map_err(|error| invalid(explain(&error)))?;
    Ok((config, own))
}

fn endpoints(config: &Config) -> Result<Vec<Endpoint>> {
    let (addresses, ports) = (config.get_hostaddrs(), config.get_ports());
    let hosts = match config.get_hosts() {
        [] => addresses.iter().map(|address| Host::Tcp(address.to_string())).collect(),
        hosts => hosts.to_vec(),
    };
    if hosts.is_empty() {
        return Err(invalid("it names no host"));
    } else if ![0, hosts.len()].contains(&addresses.len()) {
        return Err(invalid("hostaddr must have one address for each host"));
    } else if ![0, 1, hosts.len()].contains(&ports.len()) {
        return Err(invalid("it must have one port for each host; write HOST:PORT"));
    }
    let endpoint = |(index, host)| Endpoint {
        host,
        address: addresses.get(index).copied(),
        port: ports.get(index).or(ports.first()).copied().unwrap_or(5432),
    };
    Ok(hosts.into_iter().enumerate().map(endpoint).collect())
}

/// TLS is used unless the URL says `sslmode=disable`, or says nothing of TLS and names only this machine.
fn tls(config: &Config, own: &Parameters, endpoints: &[Endpoint]) -> Result<Option<Tls>> {
    let text = |key: &str| own.get(key).map(String::as_str);
    let needs_tls = (["sslrootcert", "sslcert", "sslkey", "sslchecks"].into_iter())
        .find(|key| own.contains_key(*key))
        .or((config.get_ssl_negotiation() == SslNegotiation::Direct).then_some("sslnegotiation=direct"))
        .or((config.get_channel_binding() == ChannelBinding::Require).then_some("channel_binding=require"));
    let mode = text("sslmode").unwrap_or("prefer");
    match (mode, needs_tls) {
        ("disable", Some(parameter)) => {
            return Err(invalid(format!("{parameter} has no effect with sslmode=disable")));
        }
        ("disable", None) => return Ok(None),
        ("prefer", None) if endpoints.iter().all(is_local) => return Ok(None),
        ("prefer" | "require" | "verify-ca" | "verify-full", _) => {}
        _ => {
            return Err(invalid(format!(
                "sslmode={mode} is not disable, prefer, require, verify-ca or verify-full"
            )));
        }
    }
    let roots = text("sslrootcert").filter(|file| *file != "system").map(PathBuf::from);
    let check = match (text("sslchecks").unwrap_or("strict"), mode) {
        ("strict", _) => Check::Strict,
        ("libpq", "verify-full") => Check::CaAndName,
        ("libpq", "require" | "verify-ca") if roots.is_some() => Check::Ca,
        ("libpq", "require") if text("sslrootcert").is_none() => Check::Nothing,
        // Anyone can have a certificate from one of the system's CAs.
        ("libpq", "require" | "verify-ca") => {
            return Err(invalid("a CA is checked without the host's name only with sslrootcert=FILE"));
        }
        ("libpq", _) => {
            return Err(invalid("sslchecks=libpq needs sslmode=require, verify-ca or verify-full"));
        }
        (other, _) => return Err(invalid(format!("sslchecks={other} is not strict or libpq"))),
    };
    let identity = match (text("sslcert"), text("sslkey")) {
        (Some(certificate), key) => Some((certificate.into(), key.unwrap_or(certificate).into())),
        (None, Some(_)) => return Err(invalid("sslkey needs sslcert")),
        (None, None) => None,
    };
    Tls::new(check, roots, identity).map(Some).map_err(invalid)
}

fn is_local(endpoint: &Endpoint) -> bool {
    let is_local_name = match &endpoint.host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
        Host::Unix(_) => true,
    };
    is_local_name && endpoint.address.is_none_or(|address| address.is_loopback())
}

fn number<T: FromStr>(own: &Parameters, key: &str) -> Result<Option<T>> {
    let parse =
        |text: &String| text.parse().map_err(|_| invalid(format!("{key}={text} is not a whole number")));
    own.get(key).map(parse).transpose()
}

/// Never repeats the URL, which may hold a password.
fn invalid(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Invalid, format!("the catalog's URL cannot be used: {why}"))
}

impl Endpoint {
    pub(super) fn is_address_of(&self, host: &Self) -> bool {
        (&self.host, self.port) == (&host.host, host.port)
            && (host.address.is_none() || host.address == self.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config_of(url: &str) -> Config {
        let settings = Settings::parse(url).unwrap();
        settings.config_for(&settings.endpoints[0])
    }

    #[test]
    fn parameters_reach_the_connection_unchanged() {
        let url = "postgres://jane:p%40ss@localhost:6000/db?application_name=images&tcp_user_timeout=900&keepalives=0\
                   &keepalives_idle=70&keepalives_interval=80&keepalives_retries=4&options=-cjit%3Doff\
                   &channel_binding=disable&hostaddr=127.0.0.2&sslmode=disable";
        assert_eq!(config_of(url), url.parse().unwrap());
        assert_eq!(config_of("postgres://localhost?keepalives_count=3").get_keepalives_retries(), Some(3));
        assert_eq!(config_of("postgres://localhost?tcp_user_timeout=0").get_tcp_user_timeout(), None);
        assert_eq!(config_of("postgres://localhost").get_tcp_user_timeout(), Some(&Duration::from_secs(15)));
    }

    #[test]
    fn an_at_sign_or_a_question_mark_stays_in_the_password() {
        assert_eq!(config_of("postgres://localhost/db?password=a@b").get_password(), Some(&b"a@b"[..]));
        assert_eq!(config_of("postgres://jane:a?b@localhost/db").get_password(), Some(&b"a?b"[..]));
    }

    #[test]
    fn a_parameter_that_cannot_take_effect_is_refused() {
        for (query, cause) in [
            ("target_session_attrs=read-only", "takes writes"),
            ("connect_timeout=soon", "not a whole number"),
            ("max_connections=2", "from 3 to 1000"),
            ("sslmode=allow", "is not disable"),
            ("sslmode=disable&sslrootcert=ca.pem", "sslrootcert has no effect"),
            ("sslmode=disable&sslnegotiation=direct", "sslnegotiation=direct has no effect"),
            ("sslchecks=libpq", "needs sslmode"),
            ("sslchecks=none", "not strict or libpq"),
            ("sslchecks=libpq&sslmode=verify-ca", "sslrootcert=FILE"),
            ("sslchecks=libpq&sslmode=require&sslrootcert=system", "sslrootcert=FILE"),
            ("sslkey=key.pem", "needs sslcert"),
            ("sslrootcert=/nonexistent", "cannot read /nonexistent"),
            ("sslcrl=list.pem", "unknown option `sslcrl`"),
            ("hostaddr=127.0.0.1,127.0.0.2", "one address for each host"),
            ("port=6000", "one port for each host"),
        ] {
            let refusal = Settings::parse(&format!("postgres://jane:secret@localhost/db?{query}")).err();
            let refusal = refusal.unwrap_or_else(|| panic!("{query} is accepted")).to_string();
            assert!(refusal.contains(cause) && !refusal.contains("secret"), "{query}: {refusal}");
        }
    }
}
