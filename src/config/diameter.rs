//! The configuration's `[diameter]`.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::profile::Profile;
use crate::files::{Address, HostName, Lapse, Network, RemoteAddress, Result, TomlFile};
use crate::model::{Dialect, Needs, Pattern};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Diameter {
    pub(crate) listen: Spanned<Vec<Address>>,
    #[serde(default)]
    pub(crate) peer: Vec<Peer>,
    #[serde(default)]
    pub(crate) strict: bool,
    pub(super) watchdog: Option<Spanned<Lapse>>,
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
    /// If false, its refunds may not pass its debits.
    pub(crate) refund_credits: Option<bool>,
    /// Gives the defaults of the keys below.
    profile: Option<Profile>,
    final_unit_indication: Option<bool>,
    reauthorisation: Option<bool>,
    tariff_time_change: Option<bool>,
    free_grants: Option<bool>,
    adds_grants: Option<bool>,
    credit_pools: Option<bool>,
    origin_state: Option<bool>,
    timestamps: Option<bool>,
    refusal_delay_ms: Option<u64>,
}

impl Peer {
    pub(crate) fn needs(&self) -> Needs {
        let Needs { dialect, ignores_state, ignores_timestamps, refusal_delay } =
            self.profile.map(Profile::needs).unwrap_or_default();
        let is_off = |key: Option<bool>, usually| key.map_or(usually, |is_on| !is_on);
        Needs {
            dialect: Dialect {
                no_final_units: is_off(self.final_unit_indication, dialect.no_final_units),
                no_reauthorisation: is_off(self.reauthorisation, dialect.no_reauthorisation),
                no_tariff_change: is_off(self.tariff_time_change, dialect.no_tariff_change),
                free_grants: self.free_grants.unwrap_or(dialect.free_grants),
                adds_grants: self.adds_grants.unwrap_or(dialect.adds_grants),
                pools: self.credit_pools.unwrap_or(dialect.pools),
            },
            ignores_state: is_off(self.origin_state, ignores_state),
            ignores_timestamps: is_off(self.timestamps, ignores_timestamps),
            refusal_delay: self.refusal_delay_ms.map_or(refusal_delay, Duration::from_millis),
        }
    }
}

impl Diameter {
    pub(super) fn check(&self, file: &TomlFile) -> Result<()> {
        for peer in &self.peer {
            let cause = match (&peer.from, &peer.connect) {
                // With a profile alone it describes clients behind a relay.
                (None, None) if peer.needs() == Needs::default() => {
                    "a peer needs from, to let it connect, or connect, to dial it"
                }
                _ if peer.needs().refusal_delay > Duration::from_secs(1) => {
                    "refusal_delay_ms must be at most 1000"
                }
                _ if peer.needs().dialect.pools && peer.needs().dialect.adds_grants => {
                    "a peer cannot have both credit_pools and adds_grants"
                }
                (_, Some(_)) if peer.host.get_ref().contains(['*', '?']) => {
                    "a peer that is dialled needs its whole name, without wildcards"
                }
                _ if peer.tls && self.tls.is_none() => {
                    "tls = true needs the section [diameter.tls]"
                }
                _ => continue,
            };
            return Err(file.error(&peer.host, cause));
        }
        if self.listen.get_ref().is_empty()
            && self.tls.as_ref().is_none_or(|tls| tls.listen.is_empty())
        {
            return Err(
                file.error(&self.listen, "listen needs an address, like [\"127.0.0.1:3868\"]")
            );
        }
        Ok(())
    }

    /// Whether a peer with keys of its own would be let in by an earlier rule.
    pub(super) fn has_hidden_peer(&self) -> bool {
        let hides = |first: &Peer, later: &Peer| {
            first
                .from
                .as_ref()
                .zip(later.from.as_ref())
                .is_some_and(|(first, later)| first.0.contains(&later.0))
                && Pattern::new(first.host.get_ref()).matches(later.host.get_ref())
                && first.needs() != later.needs()
        };
        (0..self.peer.len())
            .any(|place| self.peer[..place].iter().any(|first| hides(first, &self.peer[place])))
    }

    pub(crate) fn watchdog(&self) -> Duration {
        self.watchdog.as_ref().map_or(Duration::from_secs(30), |lapse| lapse.get_ref().0)
    }
}
