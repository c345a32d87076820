//! Watching packets as they pass.

use std::net::IpAddr;

use tokio::sync::broadcast;

use super::packet::Packet;

/// Packets that a watcher may fall behind before it misses some.
const BACKLOG: usize = 1024;

#[derive(Clone)]
pub(crate) struct Traced {
    pub(crate) client: IpAddr,
    /// We sent it.
    pub(crate) sent: bool,
    pub(crate) packet: Packet,
    /// The packet itself, or the one that it answers. Only that says whose it is.
    pub(crate) request: Packet,
}

pub(crate) struct Tracer(broadcast::Sender<Traced>);

impl Default for Tracer {
    fn default() -> Self {
        Self(broadcast::Sender::new(BACKLOG))
    }
}

impl Tracer {
    pub(crate) fn watch(&self) -> broadcast::Receiver<Traced> {
        self.0.subscribe()
    }

    pub(crate) fn see(&self, client: IpAddr, sent: bool, bytes: &[u8], request: &Packet) {
        if self.0.receiver_count() > 0
            && let Ok(packet) = Packet::parse(bytes)
        {
            let _ = self.0.send(Traced { client, sent, packet, request: request.clone() });
        }
    }
}
