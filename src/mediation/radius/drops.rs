//! Packets that get no answer. Each is counted, and the log names the likely cause at a bounded rate.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use hashlink::LruCache;
use ipnet::IpNet;
use prometheus::{IntCounterVec, Opts, Registry};

use crate::diameter::Links;
use crate::engine::register;

/// The log tells of one cause at one address once in this time, and of so many of them.
const QUIET: (Duration, usize) = (Duration::from_secs(60), 16);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Dropped {
    UnknownClient,
    WrongSecret,
    Unsigned,
    Malformed(&'static str),
    /// The client is to send it again.
    Busy,
}

pub(super) struct Drops {
    counts: IntCounterVec,
    logged: Mutex<LruCache<(IpAddr, Dropped), Instant>>,
    /// Its list of refused peers is what `tariffa status` shows.
    links: Arc<Links>,
}

impl Drops {
    pub(super) fn new(links: Arc<Links>, registry: &Registry) -> Self {
        let counts = Opts::new(
            "tariffa_radius_dropped_total",
            "RADIUS packets that got no answer, by cause.",
        );
        Self {
            counts: register(registry, IntCounterVec::new(counts, &["cause"])),
            logged: LruCache::new(QUIET.1).into(),
            links,
        }
    }

    pub(super) fn note(&self, from: IpAddr, dropped: Dropped) {
        let (label, cause) = match dropped {
            Dropped::UnknownClient => ("unknown_client", "no [[radius.client]] has its address"),
            Dropped::WrongSecret => {
                ("wrong_secret", "its secret is not the one in its secret_file")
            }
            Dropped::Unsigned => (
                "unsigned",
                "it has no Message-Authenticator; turn that on at the client, or give its entry message_authenticator = false",
            ),
            Dropped::Malformed(cause) => ("malformed", cause),
            Dropped::Busy => ("busy", "the server is overloaded, or cannot store it"),
        };
        self.counts.with_label_values(&[label]).inc();
        let mut logged = self.logged.lock().unwrap_or_else(PoisonError::into_inner);
        let is_recent = |then: &Instant| then.elapsed() < QUIET.0;
        let is_full = logged.len() == QUIET.1 && logged.iter().all(|(_, then)| is_recent(then));
        let lines = (dropped == Dropped::UnknownClient).then(|| {
            format!("[[radius.client]]\nfrom = \"{}\"\nsecret_file = \"radius.secret\"\n# profile = \"mikrotik\"   # or another, if it has one", IpNet::from(from))
        });
        if !is_full && !logged.peek(&(from, dropped)).is_some_and(is_recent) {
            logged.insert((from, dropped), Instant::now());
            let advice = lines.as_ref().map(|own| {
                format!(". If it is yours, put this into the configuration and restart:\n{own}")
            });
            tracing::warn!(
                "a RADIUS packet from {from} is dropped: {cause}{}",
                advice.unwrap_or_default()
            );
        }
        if dropped != Dropped::Busy {
            self.links.refused.remember(
                &format!("The RADIUS client {from}"),
                Some(from),
                cause.into(),
                lines,
            );
        }
    }
}
