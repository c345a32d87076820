//! The configuration's `[federation]`.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::secret::secret;
use crate::files::{
    Address, HostName, Lapse, Network, RemoteAddress, Result, TomlFile, WebAddress,
};
use crate::model::{Amount, AnyOf, Currency, Pattern};

const PARTNERS: usize = 256;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Federation {
    pub(crate) peer: Vec<Partner>,
    /// For partners' HTTP over TLS.
    pub(crate) listen: Option<Spanned<Address>>,
    timeout: Option<Lapse>,
    reconcile_every: Option<Lapse>,
    pub(crate) settle_every: Option<Lapse>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Partner {
    pub(crate) realm: Spanned<HostName>,
    pub(crate) diameter: Option<RemoteAddress>,
    pub(crate) http: Option<WebAddress>,
    token_file: Option<PathBuf>,
    #[serde(default)]
    pub(crate) users: AnyOf<Pattern>,
    pub(crate) credit_limit: Option<Amount>,
    pub(crate) session_cap: Option<Amount>,
    /// Where its server connects from, if not from where we reach it.
    pub(crate) from: Option<Network>,
    /// Its server's name, which makes both channels use TLS.
    pub(crate) tls_host: Option<HostName>,
    /// What a VU is worth between the two, if not what it is here.
    pub(crate) currency: Option<Currency>,
    pub(crate) accept_assertions: Option<bool>,
    #[serde(default)]
    protocol: Protocol,
    /// The Service-Context-Id of our plain requests.
    pub(crate) context: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Protocol {
    #[default]
    Tariffa,
    CreditControl,
}

impl Federation {
    pub(super) fn check(&mut self, file: &TomlFile, own_realm: &str, has_tls: bool) -> Result<()> {
        if let Some(listen) = self.listen.as_ref().filter(|_| !has_tls) {
            return Err(file.error(listen, "this needs the certificate of [diameter.tls]"));
        }
        let mut realms = vec![own_realm.to_ascii_lowercase()];
        for peer in &mut self.peer {
            peer.token_file = peer.token_file.take().map(|path| file.beside(&path));
            let (realm, is_online) = (peer.realm(), peer.diameter.is_some());
            let cause = if realms.contains(&realm) || realms.len() > PARTNERS || realm.len() > 100 {
                "a partner needs a realm of its own, of up to 100 bytes; there may be 256"
            } else if peer.is_plain()
                && !(is_online && peer.http.is_none() && peer.token_file.is_none())
            {
                "a partner that speaks plain Credit-Control has diameter, and no http or token_file"
            } else if !peer.is_plain()
                && [peer.http.is_some(), peer.token_file.is_some()] != [is_online; 2]
            {
                "a partner has diameter, http and token_file; or none of them, to be charged offline; or diameter and protocol = \"credit-control\""
            } else if peer.context.is_some() && !peer.is_plain() {
                "context is for a partner with protocol = \"credit-control\""
            } else if peer.accept_assertions == Some(true) && peer.http.is_none() {
                "only a partner that runs Tariffa and is online can have its assertions accepted"
            } else if !is_online && peer.credit_limit.is_none() {
                "a partner that is charged offline needs a credit_limit"
            } else if [peer.credit_limit, peer.session_cap]
                .into_iter()
                .flatten()
                .any(|limit| limit < Amount::ZERO)
            {
                "credit_limit and session_cap must not be negative"
            } else if peer.tls_host.is_some()
                && !(has_tls
                    && peer.http.as_ref().map_or(is_online, |url| url.0.starts_with("https:")))
            {
                "tls_host needs the section [diameter.tls], and an https URL"
            } else {
                realms.push(realm);
                continue;
            };
            return Err(file.error(&peer.realm, cause));
        }
        Ok(())
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout.as_ref().map_or(Duration::from_secs(2), |lapse| lapse.0)
    }

    pub(crate) fn reconcile_every(&self) -> Duration {
        self.reconcile_every.as_ref().map_or(Duration::from_secs(3600), |lapse| lapse.0)
    }
}

impl Partner {
    pub(crate) fn realm(&self) -> String {
        self.realm.get_ref().0.to_ascii_lowercase()
    }

    pub(crate) fn is_plain(&self) -> bool {
        self.protocol == Protocol::CreditControl
    }

    pub(crate) fn token(&self) -> Result<Option<String>> {
        self.token_file.as_deref().map(secret).transpose()
    }
}
