//! The open connections, by the names of their peers.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Peer;
use super::connection::Link;

/// In the order that they were opened. There are few, and they are seldom looked for.
#[derive(Default)]
pub(crate) struct Links(Mutex<Vec<(Arc<Peer>, Link)>>);

impl Links {
    fn all(&self) -> MutexGuard<'_, Vec<(Arc<Peer>, Link)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn add(&self, peer: Arc<Peer>, link: Link) {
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
