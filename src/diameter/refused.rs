//! The peers that were turned away lately, each with the lines of configuration that would let it in.

use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::{Avps, Fault, Node, Peer, avp, result};

const MOST: usize = 16;
const KEPT: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub(crate) struct RefusedPeer {
    pub(crate) host: String,
    pub(crate) from: Option<IpAddr>,
    pub(crate) cause: String,
    /// `None` if no configuration of ours would help.
    pub(crate) lines: Option<String>,
    pub(crate) count: u64,
    pub(crate) latest: Instant,
}

/// The latest last.
#[derive(Default)]
pub(crate) struct RefusedPeers(Mutex<Vec<RefusedPeer>>);

/// A name from a peer goes into advice only if it has no wildcard, and nothing that TOML would read.
fn plain(name: &str) -> Option<&str> {
    Some(name).filter(|own| {
        own.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
    })
}

impl RefusedPeers {
    fn lock(&self) -> MutexGuard<'_, Vec<RefusedPeer>> {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|own| own.latest.elapsed() < KEPT);
        all
    }

    pub(crate) fn all(&self) -> Vec<RefusedPeer> {
        self.lock().clone()
    }

    /// Says whether it is new, and the list has had room for it.
    pub(crate) fn remember(
        &self,
        host: &str,
        from: Option<IpAddr>,
        cause: String,
        lines: Option<String>,
    ) -> bool {
        let mut all = self.lock();
        let is_same = |own: &RefusedPeer| {
            host.eq_ignore_ascii_case(&own.host) && own.from == from && own.cause == cause
        };
        let before = all.iter().position(is_same).map_or(0, |place| all.remove(place).count);
        let is_full = all.len() == MOST;
        all.drain(..usize::from(is_full));
        all.push(RefusedPeer {
            host: host.into(),
            from,
            cause,
            lines,
            count: before + 1,
            latest: Instant::now(),
        });
        before == 0 && !is_full
    }

    fn note(&self, peer: &Peer, fault: &Fault, lines: Option<String>) {
        let is_new = self.remember(&peer.host, peer.from, fault.to_string(), lines.clone());
        if let Some(lines) = lines.filter(|_| is_new) {
            tracing::warn!(
                "{} is refused. If it is yours, put this into the configuration and restart:\n{lines}",
                peer.host
            );
        }
    }

    /// No rule fits it.
    pub(super) fn note_unknown(&self, peer: &Peer, fault: &Fault) {
        let lines = plain(&peer.host).zip(peer.from).map(|(host, from)| {
            format!(
                "[[diameter.peer]]\nhost = \"{host}\"\nfrom = \"{}\"\n\
                # profile = \"kamailio\"   # or \"open5gs\" or \"magma\", if it is one of those",
                IpNet::from(from)
            )
        });
        self.note(peer, fault, lines);
    }

    /// A rule fits it, and it lacks what that or the protocol asks for.
    pub(super) fn note_unfit(&self, peer: &Peer, fault: &Fault) {
        self.note(peer, fault, None);
    }

    /// It is connected, and its request names another host or realm than ours.
    pub(crate) fn note_misaddressed(
        &self,
        node: &Node,
        peer: &Peer,
        request: Avps<'_>,
        fault: &Fault,
    ) {
        if ![result::REALM_NOT_SERVED, result::UNABLE_TO_DELIVER].contains(&fault.result) {
            return;
        }
        let is_new = |name: &&str| {
            !node
                .aliases
                .iter()
                .chain([&node.host, &node.realm])
                .any(|own| own.eq_ignore_ascii_case(name))
        };
        let named = [avp::DESTINATION_REALM, avp::DESTINATION_HOST]
            .into_iter()
            .filter_map(|code| request.get(code)?.host().ok());
        let names = node
            .aliases
            .iter()
            .map(|own| Some(own.as_str()))
            .chain(named.filter(is_new).map(plain));
        let names: Option<Vec<_>> = names.collect();
        self.note(
            peer,
            fault,
            names.map(|all| {
                format!("# Under [diameter], in place of any other aliases:\naliases = {all:?}")
            }),
        );
    }

    pub(super) fn forget(&self, peer: &Peer) {
        self.lock().retain(|own| !(peer.is(&own.host) && own.from == peer.from));
    }
}
