//! Reads and checks `tariffa.toml`, the [`Config`], with a module for each of its larger sections,
//! and the Asterisk gateway's own file, the [`GatewayConfig`].

mod charging;
mod cluster;
mod diameter;
mod discovery;
mod federation;
mod gateway;
mod http;
mod log;
mod payment;
mod profile;
mod radius;
mod secret;
mod sign_in;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use self::charging::Charging;
pub(crate) use self::cluster::Cluster;
use self::diameter::Diameter;
pub(crate) use self::diameter::TlsFiles;
pub(crate) use self::discovery::Directory;
use self::discovery::Discovery;
use self::federation::Federation;
pub(crate) use self::federation::Partner;
pub(crate) use self::gateway::GatewayConfig;
use self::http::{Http, Webhook};
pub(crate) use self::log::{Log, LogFormat};
pub(crate) use self::payment::Payment;
pub(crate) use self::radius::Client as RadiusClient;
use self::radius::Radius;
use self::sign_in::SignIn;
use crate::files::{HostName, Result, TomlFile};
use crate::model::{Currency, Invoicing, Numbering, Zone};

/// RFC 3539 allows no less.
const SHORTEST_WATCHDOG: Duration = Duration::from_secs(6);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) node: Node,
    pub(crate) diameter: Diameter,
    pub(crate) radius: Option<Radius>,
    pub(crate) http: Http,
    #[serde(default)]
    pub(crate) charging: Charging,
    #[serde(default)]
    pub(crate) log: Log,
    #[serde(default)]
    pub(crate) numbering: Numbering,
    #[serde(default)]
    pub(crate) statements: Invoicing,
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
pub(crate) struct Node {
    pub(crate) host: HostName,
    pub(crate) realm: HostName,
    pub(crate) data: PathBuf,
    pub(crate) catalog: PathBuf,
    #[serde(default)]
    pub(crate) timezone: Zone,
    #[serde(default)]
    pub(crate) currency: Currency,
    /// What a VU was worth, if that is meant to change.
    pub(crate) previous_currency: Option<String>,
}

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
        config.cluster.iter_mut().try_for_each(|cluster| cluster.check(&file))?;
        config.sign_in.iter_mut().try_for_each(|sign_in| sign_in.check(&file))?;
        config.diameter.check(&file)?;
        config.radius.iter_mut().try_for_each(|radius| radius.check(&file))?;
        for (name, lapse, least) in [
            ("watchdog", &config.diameter.watchdog, SHORTEST_WATCHDOG),
            ("validity", &config.charging.validity, Duration::from_secs(1)),
        ] {
            if let Some(lapse) = lapse.as_ref().filter(|lapse| lapse.get_ref().0 < least) {
                return Err(file.error(lapse, format!("{name} must be at least {least:?}")));
            }
        }
        let (kept, least) = (&config.charging.record_retention, config.charging.duplicate_memory());
        if let Some(kept) = kept.as_ref().filter(|kept| kept.get_ref().0 < least) {
            return Err(file.error(kept, format!("record_retention must be at least {least:?}")));
        }
        Ok(config)
    }

    /// What is allowed, but unlikely to be meant.
    pub(crate) fn warnings(&self) -> Vec<&'static str> {
        let mut warnings = Vec::new();
        if self.diameter.peer.is_empty() && self.radius.is_none() {
            warnings.push("there is no [[diameter.peer]], so nobody may connect");
        }
        if self.charging.session_timeout() <= self.charging.validity() {
            warnings.push("session_timeout is not longer than validity, so a session can time out before its client must report");
        }
        let is_odd =
            |host: &String| host.is_empty() || host.contains([' ', ',', ':', '/', '[', '^', '\\']);
        if self.diameter.peer.iter().any(|peer| is_odd(peer.host.get_ref())) {
            warnings.push("the host of a [[diameter.peer]] fits no Origin-Host; write one name, with * and ? as wildcards and without a port");
        }
        if self.diameter.has_hidden_peer() {
            warnings.push("the keys of a [[diameter.peer]] have no effect, since an earlier one fits that peer too; put it first");
        }
        warnings.extend(self.numbering.warning());
        warnings.extend(self.radius.as_ref().and_then(Radius::warning));
        warnings
    }
}
