//! Connecting to a server.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::base::CAPABILITIES_EXCHANGE;
use super::connection::{Connection, Link, LinkError, number};
use super::framing::Messages;
use super::{Builder, Fault, Handler, Message, Node, Responder, avp, result};

/// How long an answer may take: the timer Tx of RFC 8506.
const PATIENCE: Duration = Duration::from_secs(10);

/// One connection, on which any number of tasks may have requests in flight.
pub(crate) struct Client {
    pub(crate) node: Arc<Node>,
    /// The realm that the server named.
    pub(crate) server_realm: String,
    link: Link,
    stop: DropGuard,
    task: JoinHandle<String>,
}

/// Refuses whatever the server asks.
struct Unsupported(Arc<Node>);

impl Handler for Unsupported {
    async fn handle(&self, request: Message, responder: Responder) {
        responder.send(self.0.refuse(&request, &Fault::unsupported(&request)));
    }
}

impl Client {
    pub(crate) async fn connect(address: SocketAddr, node: Node) -> io::Result<Self> {
        timeout(PATIENCE, Self::greet(address, Arc::new(node))).await?
    }

    async fn greet(address: SocketAddr, node: Arc<Node>) -> io::Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let local = stream.local_addr()?.ip();
        let (reading, mut writing) = stream.into_split();
        let mut messages = Messages::new(reading);

        let mut greeting = node.base_request(CAPABILITIES_EXCHANGE);
        node.capabilities(&mut greeting, local);
        number(&mut greeting);
        writing.write_all(&greeting.finish()).await?;
        let answer = messages.next().await.map_err(io::Error::other)?;
        let server_realm = accepted(&node, &answer).map_err(io::Error::other)?;

        let (connection, stop) = (Connection::new(node.clone()), CancellationToken::new());
        let (link, handler, stopped) =
            (connection.link.clone(), Unsupported(node.clone()), stop.clone());
        let task = tokio::spawn(async move {
            connection.run(messages, writing, local, &handler, &stopped).await
        });
        Ok(Self { node, server_realm, link, stop: stop.drop_guard(), task })
    }

    pub(crate) async fn request(&self, request: Builder) -> Result<Message, LinkError> {
        self.link.request(request, PATIENCE).await
    }

    /// Disconnects as the RFC says, and waits until that is done.
    pub(crate) async fn close(self) {
        drop(self.stop);
        let _ = self.task.await;
    }
}

/// The server's realm, if its answer lets us in.
fn accepted(node: &Node, answer: &Message) -> Result<String, Fault> {
    let avps = answer.avps();
    let result = avps.require(avp::RESULT_CODE)?.u32()?;
    if result != result::SUCCESS {
        let cause = avps.get(avp::ERROR_MESSAGE).and_then(|cause| cause.text().ok());
        return Err(Fault::new(
            result,
            cause.unwrap_or(result::meaning(result)).escape_debug().to_string(),
        ));
    }
    node.check_capabilities(avps)?;
    Ok(avps.require(avp::ORIGIN_REALM)?.text()?.to_owned())
}
