//! The configuration's `[diameter]`.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::files::{Address, HostName, Lapse, Network, RemoteAddress, Result, TomlFile};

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
}

impl Diameter {
    pub(super) fn check(&self, file: &TomlFile) -> Result<()> {
        for peer in &self.peer {
            let cause = match (&peer.from, &peer.connect) {
                (None, None) => "a peer needs from, to let it connect, or connect, to dial it",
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

    pub(crate) fn watchdog(&self) -> Duration {
        self.watchdog.as_ref().map_or(Duration::from_secs(30), |lapse| lapse.get_ref().0)
    }
}
