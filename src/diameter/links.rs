//! The open connections, by the names of their peers.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Peer;
use super::connection::Link;
use super::refused::RefusedPeers;

/// In the order that they were opened. There are few, and they are seldom looked for.
#[derive(Default)]
pub(crate) struct Links {
    open: Mutex<Vec<(Arc<Peer>, Link)>>,
    pub(crate) refused: RefusedPeers,
}

impl Links {
    fn all(&self) -> MutexGuard<'_, Vec<(Arc<Peer>, Link)>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn add(&self, peer: Arc<Peer>, link: Link) {
        self.refused.forget(&peer);
        self.all().push((peer, link));
    }

    pub(crate) fn peers(&self) -> Vec<Arc<Peer>> {
        self.all().iter().map(|(peer, _)| peer.clone()).collect()
    }

    pub(super) fn remove(&self, connection: u64) {
        self.all().retain(|(peer, _)| peer.connection != connection);
    }

    /// The newest connection whose peer is the one wanted.
    pub(crate) fn find(&self, wanted: impl Fn(&Peer) -> bool) -> Option<(Arc<Peer>, Link)> {
        self.all().iter().rfind(|(peer, _)| wanted(peer)).cloned()
    }
}
