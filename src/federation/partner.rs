//! A partner, and the ways to it.

use std::sync::Arc;

use aws_lc_rs::hmac;
use tokio::sync::Mutex;

use crate::diameter::Links;
use crate::model::{Amount, AnyOf, Pattern};

pub(crate) struct Partner {
    /// In lower case.
    pub(crate) realm: String,
    pub(crate) users: AnyOf<Pattern>,
    pub(crate) credit_limit: Amount,
    pub(crate) session_cap: Amount,
    /// `None` for a partner whose users are charged offline.
    pub(crate) channels: Option<Channels>,
}

pub(crate) struct Channels {
    pub(crate) links: Arc<Links>,
    pub(super) url: String,
    pub(super) agent: ureq::Agent,
    pub(crate) secret: String,
    pub(super) key: hmac::Key,
    /// The connection on which the partner has said whether it reads lines, and what it said.
    pub(super) reads_lines: Mutex<Option<(u64, bool)>>,
}

impl Channels {
    pub(crate) fn new(url: String, agent: ureq::Agent, secret: String) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        Self { links: Arc::default(), url, agent, secret, key, reads_lines: Mutex::default() }
    }
}

impl Partner {
    pub(crate) fn is_connected(&self) -> bool {
        self.channels.as_ref().is_some_and(|channels| channels.links.find(|_| true).is_some())
    }
}
