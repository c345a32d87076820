//! A stream to a peer, plain or TLS, and the capabilities exchange that opens it.

use std::io;
use std::net::IpAddr;

use rustls_pki_types::{CertificateDer, ServerName};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::base::{CAPABILITIES_EXCHANGE, Peer, number};
use super::framing::Messages;
use super::{Builder, Fault, Node, Tls, avp, result};

pub(super) struct Transport {
    pub(super) messages: Messages<Box<dyn AsyncRead + Send + Unpin>>,
    pub(super) writing: Box<dyn AsyncWrite + Send + Unpin>,
    pub(super) local: IpAddr,
    /// What a peer that connected by TLS has shown.
    pub(super) certificate: Option<CertificateDer<'static>>,
}

/// A peer that we connect to.
#[derive(Clone)]
pub(crate) struct Target {
    /// A name or an address, with a port.
    pub(crate) address: String,
    /// The Origin-Host that it must have. TLS needs one.
    pub(crate) host: Option<String>,
    pub(crate) tls: Option<Tls>,
}

impl Transport {
    fn plain(stream: TcpStream, local: IpAddr) -> Self {
        let (reading, writing) = stream.into_split();
        Self {
            messages: Messages::new(Box::new(reading)),
            writing: Box::new(writing),
            local,
            certificate: None,
        }
    }

    fn secured(
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        local: IpAddr,
        certificate: Option<CertificateDer<'static>>,
    ) -> Self {
        let (reading, writing) = tokio::io::split(stream);
        Self {
            messages: Messages::new(Box::new(reading)),
            writing: Box::new(writing),
            local,
            certificate,
        }
    }

    pub(super) async fn accept(stream: TcpStream, tls: Option<&Tls>) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let local = stream.local_addr()?.ip();
        let Some(tls) = tls else { return Ok(Self::plain(stream, local)) };
        let stream = tls.acceptor.accept(stream).await?;
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).cloned();
        Ok(Self::secured(stream, local, certificate))
    }

    /// Connects, and exchanges capabilities.
    pub(super) async fn dial(target: &Target, node: &Node) -> io::Result<(Self, Peer)> {
        let stream = TcpStream::connect(&target.address).await?;
        stream.set_nodelay(true)?;
        let local = stream.local_addr()?.ip();
        let mut transport = match &target.tls {
            Some(tls) => {
                let name = ServerName::try_from(target.host.clone().unwrap_or_default())
                    .map_err(io::Error::other)?;
                Self::secured(tls.connector.connect(name, stream).await?, local, None)
            }
            None => Self::plain(stream, local),
        };
        let mut greeting = node.base_request(CAPABILITIES_EXCHANGE);
        node.capabilities(&mut greeting, local);
        number(&mut greeting);
        transport.send(greeting).await?;

        let answer = transport.messages.next().await.map_err(io::Error::other)?;
        let accepted = || match answer.avps().require(avp::RESULT_CODE)?.u32()? {
            result::SUCCESS => {
                node.check_applications(answer.avps()).and_then(|()| Peer::read(answer.avps()))
            }
            refusal => {
                let cause =
                    answer.avps().get(avp::ERROR_MESSAGE).and_then(|cause| cause.text().ok());
                Err(Fault::new(
                    refusal,
                    cause.unwrap_or(result::meaning(refusal)).escape_debug().to_string(),
                ))
            }
        };
        match (accepted().map_err(io::Error::other)?, &target.host) {
            (peer, Some(host)) if !peer.is(host) => {
                Err(io::Error::other(format!("it is {}, not {host}", peer.host)))
            }
            (peer, _) => Ok((transport, peer)),
        }
    }

    pub(super) async fn send(&mut self, message: Builder) -> io::Result<()> {
        self.writing.write_all(&message.finish()).await?;
        self.writing.flush().await
    }
}
