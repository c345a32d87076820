//! The configuration of the Asterisk gateway, which may run on another machine than the server.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::secret::secret;
use super::{Log, TlsFiles};
use crate::files::{Address, FileError, HostName, Lapse, Network, RemoteAddress, Result, TomlFile};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GatewayConfig {
    pub(crate) node: Node,
    pub(crate) server: Server,
    pub(crate) agi: Agi,
    pub(crate) ami: Ami,
    #[serde(default)]
    pub(crate) calls: Calls,
    pub(crate) discovery: Option<super::Directory>,
    #[serde(default)]
    pub(crate) log: Log,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Node {
    pub(crate) host: HostName,
    pub(crate) realm: HostName,
    /// Holds the calls that are not settled yet.
    pub(crate) data: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Server {
    pub(crate) address: RemoteAddress,
    pub(crate) host: Option<HostName>,
    /// Where it is not the realm of the peer at that address, as behind a relay.
    pub(crate) realm: Option<HostName>,
    pub(crate) tls: Option<TlsFiles>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Agi {
    pub(crate) listen: Address,
    /// Loopback, if there are none.
    #[serde(default)]
    pub(crate) from: Vec<Network>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Ami {
    pub(crate) address: RemoteAddress,
    pub(crate) user: HostName,
    secret_file: PathBuf,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Calls {
    pub(crate) context: Option<String>,
    pub(crate) rating_group: Option<u32>,
    pub(crate) renew_before: Option<Lapse>,
    pub(crate) warn_before: Option<Lapse>,
    pub(crate) while_away: Option<Lapse>,
    pub(crate) emergency: Option<Vec<String>>,
    #[serde(default)]
    pub(crate) trunks: Vec<String>,
    /// For which providers are ranked.
    pub(crate) expected_length: Option<Lapse>,
    /// Makes calls token calls, with this service's tariff added to the foreign provider's.
    pub(crate) token_service: Option<String>,
}

impl GatewayConfig {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let file = TomlFile::read(path)?;
        let mut config: Self = file.parse()?;
        for path in [&mut config.node.data, &mut config.ami.secret_file]
            .into_iter()
            .chain(config.server.tls.iter_mut().flat_map(TlsFiles::paths))
        {
            *path = file.beside(path);
        }
        config.discovery.iter_mut().try_for_each(|directory| directory.check(&file, false))?;
        if config.server.tls.is_some() && config.server.host.is_none() {
            return Err(FileError::new(
                path,
                "[server.tls] needs server.host, the name that the server's certificate must have",
            ));
        }
        if config.calls.token_service.is_some() && config.calls.while_away.is_some() {
            return Err(FileError::new(
                path,
                "calls.while_away cannot go with token_service: no token would pay for what is lent",
            ));
        }
        let Calls { emergency, trunks, .. } = &config.calls;
        let is_number = |text: &str| {
            !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'+')
        };
        if let Some(wrong) = emergency.iter().flatten().find(|number| !is_number(number)) {
            return Err(FileError::new(
                path,
                format!("calls.emergency has {wrong:?}; write whole numbers, like \"112\""),
            ));
        }
        if let Some(wrong) = trunks
            .iter()
            .find(|name| !name.trim_matches('/').contains('/') || name.ends_with(['/', '-', '*']))
        {
            return Err(FileError::new(
                path,
                format!(
                    "calls.trunks has {wrong:?}; write the technology and the endpoint, like \"PJSIP/trunk\""
                ),
            ));
        }
        Ok(config)
    }
}

impl Ami {
    pub(crate) fn secret(&self) -> Result<String> {
        secret(&self.secret_file)
    }
}
