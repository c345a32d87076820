//! The configuration file.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use ipnet::IpNet;
use jiff::{Span, SpanRelativeTo};
use serde::Deserialize;
use toml::Spanned;

use super::cluster::Cluster;
use super::discovery::Discovery;
use super::federation::Federation;
use super::payment::{Payment, SignIn};
use super::toml_file::TomlFile;
use super::{FileError, Result, text};
use crate::balance::Overuse;
use crate::model::{Amount, Currency, Numbering, Zone};

const DEFAULT_MAX_SESSIONS: u32 = 10_000;
const DEFAULT_VALIDITY: Duration = Duration::from_secs(600);
const LONGEST: Duration = Duration::from_secs(366 * 86_400);
/// RFC 3539 allows no less.
const SHORTEST_WATCHDOG: Duration = Duration::from_secs(6);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) node: Node,
    pub(crate) diameter: Diameter,
    pub(crate) http: Http,
    #[serde(default)]
    pub(crate) charging: Charging,
    #[serde(default)]
    pub(crate) log: Log,
    #[serde(default)]
    pub(crate) numbering: Numbering,
    pub(crate) webhook: Option<Webhook>,
    #[serde(default)]
    pub(crate) federation: Federation,
    pub(crate) payment: Option<Payment>,
    pub(crate) sign_in: Option<SignIn>,
    #[serde(default)]
    pub(crate) discovery: Discovery,
    pub(crate) cluster: Option<Cluster>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Webhook {
    pub(crate) url: WebAddress,
    secret_file: PathBuf,
    #[serde(default)]
    pub(crate) thresholds: Vec<Amount>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Node {
    pub(crate) host: HostName,
    pub(crate) realm: HostName,
    pub(crate) data: PathBuf,
    pub(crate) catalog: PathBuf,
    #[serde(default)]
    pub(crate) timezone: Zone,
    #[serde(default)]
    pub(crate) currency: Currency,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Diameter {
    pub(crate) listen: Spanned<Vec<Address>>,
    #[serde(default)]
    pub(crate) peer: Vec<Peer>,
    #[serde(default)]
    pub(crate) strict: bool,
    watchdog: Option<Spanned<Lapse>>,
    /// Other names under which clients address this node.
    #[serde(default)]
    pub(crate) aliases: Vec<HostName>,
    /// Files, or folders of them.
    #[serde(default)]
    pub(crate) dictionaries: Vec<PathBuf>,
    pub(crate) tls: Option<TlsFiles>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TlsFiles {
    #[serde(default)]
    pub(crate) listen: Vec<Address>,
    pub(crate) certificate_file: PathBuf,
    pub(crate) key_file: PathBuf,
    pub(crate) ca_file: PathBuf,
}

impl TlsFiles {
    pub(super) fn paths(&mut self) -> [&mut PathBuf; 3] {
        [&mut self.certificate_file, &mut self.key_file, &mut self.ca_file]
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Peer {
    pub(crate) host: Spanned<String>,
    pub(crate) from: Option<Network>,
    /// We dial it there.
    pub(crate) connect: Option<RemoteAddress>,
    #[serde(default)]
    pub(crate) tls: bool,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Http {
    pub(crate) listen: Address,
    token_file: PathBuf,
    pub(crate) tls: Option<HttpTls>,
}

/// A second address, where the same routes are served by TLS.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct HttpTls {
    pub(crate) listen: Address,
    pub(crate) certificate_file: PathBuf,
    pub(crate) key_file: PathBuf,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Charging {
    validity: Option<Spanned<Lapse>>,
    session_timeout: Option<Lapse>,
    duplicate_memory: Option<Lapse>,
    record_retention: Option<Spanned<Lapse>>,
    max_sessions: Option<std::num::NonZeroU32>,
    pub(crate) overuse: Overuse,
    pub(crate) named_refunds_only: bool,
    pub(crate) low_balance: Option<Amount>,
    pub(crate) failure_handling: Option<FailureHandling>,
    pub(crate) session_failover: Option<bool>,
}

/// The values are those of Credit-Control-Failure-Handling.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FailureHandling {
    Terminate = 0,
    Continue = 1,
    RetryAndTerminate = 2,
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Log {
    pub(crate) format: LogFormat,
    pub(crate) level: LogLevel,
}

#[derive(Debug, Clone, Copy, Default, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

impl From<LogLevel> for tracing::Level {
    fn from(level: LogLevel) -> Self {
        match level {
            LogLevel::Error => Self::ERROR,
            LogLevel::Warn => Self::WARN,
            LogLevel::Info => Self::INFO,
            LogLevel::Debug => Self::DEBUG,
        }
    }
}

/// A value that is written as a string, with what to say if it cannot be read.
macro_rules! written {
    ($name:ident($inner:ty), $example:literal, $parse:expr) => {
        #[derive(Debug, Clone, Deserialize)]
        #[serde(try_from = "String")]
        pub(crate) struct $name(pub $inner);

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> std::result::Result<Self, String> {
                let parse: fn(&str) -> Option<$inner> = $parse;
                parse(&text).map(Self).ok_or_else(|| format!("{text:?} is not {}", $example))
            }
        }
    };
}

written!(HostName(String), "a host name, like \"ocs.a.example\"", |text| {
    let allowed = |letter: char| letter.is_ascii_alphanumeric() || "-._".contains(letter);
    ((1..=255).contains(&text.len()) && text.chars().all(allowed)).then(|| text.to_owned())
});
written!(
    Address(SocketAddr),
    "an address with a port, like \"127.0.0.1:3868\" or \"[::1]:3868\"",
    |text| text.parse().ok()
);
written!(
    RemoteAddress(String),
    "a name or an address with a port, like \"relay.a.example:3868\"",
    |text| {
        text.rsplit_once(':')
            .filter(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
            .map(|_| text.to_owned())
    }
);
written!(Network(IpNet), "an address or a network, like \"10.0.0.0/8\"", |text| {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
});
written!(WebAddress(String), "a URL, like \"https://billing.a.example/tariffa\"", |text| {
    let url = text.parse::<ureq::http::Uri>().ok()?;
    (matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some())
        .then(|| text.to_owned())
});
written!(Lapse(Duration), "a time of up to a year, like \"90s\", \"10m\" or \"1h\"", |text| {
    let lapse = text.parse::<Span>().ok()?.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    Duration::try_from(lapse).ok().filter(|lapse| !lapse.is_zero() && *lapse <= LONGEST)
});

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let file = TomlFile::read(path)?;
        let mut config: Self = file.parse()?;
        let secret = config.webhook.as_mut().map(|webhook| &mut webhook.secret_file);
        for path in [&mut config.node.data, &mut config.node.catalog, &mut config.http.token_file]
            .into_iter()
            .chain(secret)
            .chain(config.diameter.tls.iter_mut().flat_map(TlsFiles::paths))
            .chain(
                config
                    .http
                    .tls
                    .iter_mut()
                    .flat_map(|tls| [&mut tls.certificate_file, &mut tls.key_file]),
            )
            .chain(&mut config.diameter.dictionaries)
            .chain(config.payment.iter_mut().flat_map(Payment::paths))
        {
            *path = file.beside(path);
        }
        config.federation.check(&file, &config.node.realm.0, config.diameter.tls.is_some())?;
        config.discovery.check(&file)?;
        let has_partners = !config.federation.peer.is_empty();
        config.cluster.iter_mut().try_for_each(|cluster| cluster.check(&file, has_partners))?;
        config.sign_in.iter_mut().try_for_each(|sign_in| sign_in.check(&file))?;
        for peer in &config.diameter.peer {
            let cause = match (&peer.from, &peer.connect) {
                (None, None) => "a peer needs from, to let it connect, or connect, to dial it",
                (_, Some(_)) if peer.host.get_ref().contains(['*', '?']) => {
                    "a peer that is dialled needs its whole name, without wildcards"
                }
                _ if peer.tls && config.diameter.tls.is_none() => {
                    "tls = true needs the section [diameter.tls]"
                }
                _ => continue,
            };
            return Err(file.error(&peer.host, cause));
        }
        if config.diameter.listen.get_ref().is_empty()
            && config.diameter.tls.as_ref().is_none_or(|tls| tls.listen.is_empty())
        {
            return Err(file.error(
                &config.diameter.listen,
                "listen needs an address, like [\"127.0.0.1:3868\"]",
            ));
        }
        for (name, lapse, least) in [
            ("watchdog", &config.diameter.watchdog, SHORTEST_WATCHDOG),
            ("validity", &config.charging.validity, Duration::from_secs(1)),
            (
                "record_retention",
                &config.charging.record_retention,
                config.charging.duplicate_memory(),
            ),
        ] {
            if let Some(lapse) = lapse.as_ref().filter(|lapse| lapse.get_ref().0 < least) {
                return Err(file.error(lapse, format!("{name} must be at least {least:?}")));
            }
        }
        Ok(config)
    }

    /// What is allowed, but unlikely to be meant.
    pub(crate) fn warnings(&self) -> Vec<&'static str> {
        let mut warnings = Vec::new();
        if self.diameter.peer.is_empty() {
            warnings.push("there is no [[diameter.peer]], so nobody may connect");
        }
        if self.charging.session_timeout() <= self.charging.validity() {
            warnings.push("session_timeout is not longer than validity, so a session can time out before its client must report");
        }
        warnings
    }
}

impl Diameter {
    pub(crate) fn watchdog(&self) -> Duration {
        self.watchdog.as_ref().map_or(Duration::from_secs(30), |lapse| lapse.get_ref().0)
    }
}

pub(super) fn secret(path: &Path) -> Result<String> {
    let secret = text::read(path)?.trim().to_owned();
    if secret.is_empty() || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(FileError::new(
            path,
            "must hold the secret as one word; `openssl rand -hex 32` makes one",
        ));
    }
    Ok(secret)
}

impl Http {
    pub(crate) fn token(&self) -> Result<String> {
        secret(&self.token_file)
    }
}

impl Webhook {
    /// The key for signatures: the secret, or what it encodes if it starts with `whsec_`.
    pub(crate) fn key(&self) -> Result<Vec<u8>> {
        let secret = secret(&self.secret_file)?;
        let Some(encoded) = secret.strip_prefix("whsec_") else { return Ok(secret.into()) };
        BASE64_STANDARD
            .decode(encoded)
            .map_err(|_| FileError::new(&self.secret_file, "what follows whsec_ is not base64"))
    }
}

impl Charging {
    pub(crate) fn validity(&self) -> Duration {
        match (&self.validity, &self.session_timeout) {
            (Some(validity), _) => validity.get_ref().0,
            (None, Some(timeout)) => {
                (timeout.0 / 2).clamp(Duration::from_secs(1), DEFAULT_VALIDITY)
            }
            (None, None) => DEFAULT_VALIDITY,
        }
    }

    /// Twice the validity unless it is set, as RFC 8506 suggests for its timer Tcc.
    pub(crate) fn session_timeout(&self) -> Duration {
        self.session_timeout.as_ref().map_or_else(|| self.validity() * 2, |lapse| lapse.0)
    }

    pub(crate) fn record_retention(&self) -> Option<Duration> {
        self.record_retention.as_ref().map(|lapse| lapse.get_ref().0)
    }

    pub(crate) fn max_sessions(&self) -> u32 {
        self.max_sessions.map_or(DEFAULT_MAX_SESSIONS, Into::into)
    }

    pub(crate) fn duplicate_memory(&self) -> Duration {
        self.duplicate_memory.as_ref().map_or(Duration::from_secs(3600), |lapse| lapse.0)
    }
}
