//! A partner, and the ways to it.

use std::sync::Arc;
use std::time::Instant;

use aws_lc_rs::hmac;
use tokio::sync::{Mutex, watch};

use crate::diameter::{Link, Links};
use crate::ledger::PartnerTerms;
use crate::model::{Amount, AnyOf, Currency, Pattern};
use crate::payment::Certificates;

pub(crate) struct Partner {
    /// In lower case.
    pub(crate) realm: String,
    pub(crate) users: AnyOf<Pattern>,
    pub(crate) credit_limit: Amount,
    pub(crate) session_cap: Amount,
    /// What a VU is worth between the two.
    pub(crate) currency: Currency,
    pub(crate) accepts_assertions: bool,
    /// Only a partner that runs Tariffa, and is online, has these.
    pub(crate) channels: Option<Channels>,
    pub(crate) plain: Option<Plain>,
}

/// The way to a partner that speaks plain Credit-Control.
pub(crate) struct Plain {
    /// Those of all our peers, since one connection serves both directions.
    pub(crate) links: Arc<Links>,
    pub(crate) context: String,
    /// The End-to-End Identifier of each report that has no answer yet, by its session and number.
    pub(crate) unanswered: std::sync::Mutex<std::collections::HashMap<(String, u32), u32>>,
}

/// What a partner has said of its assertions.
#[derive(Clone)]
pub(super) struct Issuer {
    pub(super) asked: Instant,
    /// `None` if it issues none.
    pub(super) certificates: Option<Certificates>,
}

pub(crate) struct Channels {
    pub(crate) links: Arc<Links>,
    pub(super) url: String,
    pub(super) agent: ureq::Agent,
    pub(crate) secret: String,
    pub(super) key: hmac::Key,
    /// The connection on which the partner has said whether it reads lines, and what it said.
    pub(super) reads_lines: Mutex<Option<(u64, bool)>>,
    pub(super) issuer: watch::Sender<Option<Issuer>>,
}

impl Channels {
    pub(crate) fn new(url: String, agent: ureq::Agent, secret: String) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        let (links, reads_lines, issuer) = Default::default();
        Self { links, url, agent, secret, key, reads_lines, issuer }
    }
}

impl Partner {
    pub(crate) fn is_online(&self) -> bool {
        self.channels.is_some() || self.plain.is_some()
    }

    pub(super) fn plain_link(&self) -> Option<Link> {
        Some(self.plain.as_ref()?.links.find(|peer| peer.is_partner && peer.realm == self.realm)?.1)
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.channels.as_ref().is_some_and(|channels| channels.links.find(|_| true).is_some())
            || self.plain_link().is_some()
    }

    pub(super) fn terms(&self) -> PartnerTerms {
        PartnerTerms {
            realm: self.realm.clone(),
            users: self.users.clone(),
            credit_limit: self.credit_limit,
            online: self.is_online(),
            is_plain: self.plain.is_some(),
        }
    }
}
