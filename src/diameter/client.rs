//! One connection to a server, for as long as a command needs it.

use std::io;
use std::sync::Arc;

use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::connection::{Connection, Link};
use super::endpoint::GREETING_PATIENCE;
use super::transport::Transport;
use super::{Fault, Handler, Message, Node, Peer, Responder, Target};

/// Any number of tasks may have requests in flight on its link.
pub(crate) struct Client {
    pub(crate) node: Arc<Node>,
    pub(crate) server: Arc<Peer>,
    pub(crate) link: Link,
    stop: DropGuard,
    task: JoinHandle<String>,
}

/// Refuses whatever the server asks.
struct Unsupported(Arc<Node>);

impl Handler for Unsupported {
    async fn handle(&self, _: &Peer, request: Message, responder: Responder) {
        responder.send(self.0.refuse(&request, &Fault::unsupported(&request)));
    }
}

impl Client {
    pub(crate) async fn connect(target: &Target, node: Node) -> io::Result<Self> {
        let (transport, server) =
            timeout(GREETING_PATIENCE, Transport::dial(target, &node)).await??;
        let (node, server, stop) = (Arc::new(node), Arc::new(server), CancellationToken::new());
        let connection = Connection::new(node.clone(), server.clone(), Arc::default());
        let (link, handler, stopped) =
            (connection.link.clone(), Unsupported(node.clone()), stop.clone());
        let task =
            tokio::spawn(async move { connection.run(transport, &handler, &stopped, || {}).await });
        Ok(Self { node, server, link, stop: stop.drop_guard(), task })
    }

    /// Disconnects as the RFC says, and waits until that is done.
    pub(crate) async fn close(self) {
        drop(self.stop);
        let _ = self.task.await;
    }
}
