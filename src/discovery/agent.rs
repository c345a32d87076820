//! A client of another directory, over TCP: the papers' publication agent and subscriber.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::documents::{self, Filter};
use super::message::{Message, Start};
use super::transport::{self, PATIENCE};
use super::{EVENT, Market, NOTIFY_BYTES, digest, random_word};

/// What we ask for. It is also how long our prices outlive us.
const SECONDS: u64 = 120;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub(crate) struct Agent {
    pub(crate) address: String,
    /// Our host name, for From.
    pub(crate) host: String,
    /// A user and a password.
    pub(crate) login: Option<(String, String)>,
    /// `Some` subscribes, with or without a filter.
    pub(crate) subscribe: Option<Option<Filter>>,
    pub(crate) market: Arc<Market>,
    /// Its number among the market's sources, above 0.
    pub(crate) source: usize,
}

struct Connection<'a> {
    agent: &'a Agent,
    stream: TcpStream,
    buffer: BytesMut,
    /// The subscription's Call-ID.
    call: String,
    tag: String,
    sequence: u32,
}

impl Agent {
    /// Runs for as long as it is polled, and publishes whatever `own` holds. The directory's offers
    /// are in the market only while we would hear of a change.
    pub(crate) async fn run(self, mut own: watch::Receiver<Option<String>>) {
        let mut pause = Duration::from_millis(250);
        loop {
            let started = Instant::now();
            let Err(error) = self.converse(&mut own).await;
            self.market.replace(self.source, Vec::new());
            tracing::warn!(address = self.address, %error, "a directory cannot be used");
            pause = if started.elapsed() > pause {
                Duration::from_millis(500)
            } else {
                LONGEST_PAUSE.min(pause * 2)
            };
            sleep(pause).await;
        }
    }

    async fn converse(&self, own: &mut watch::Receiver<Option<String>>) -> io::Result<Infallible> {
        let stream = timeout(PATIENCE, TcpStream::connect(&self.address)).await??;
        stream.set_nodelay(true)?;
        let mut connection = Connection {
            agent: self,
            stream,
            buffer: BytesMut::new(),
            call: random_word(),
            tag: random_word(),
            sequence: 0,
        };
        let (mut entity_tag, mut their_tag) = (None::<String>, None::<String>);
        loop {
            let mut lasts = SECONDS;
            let mut note = |response: &Message| {
                lasts = lasts.min(
                    response
                        .header("Expires")
                        .and_then(|seconds| seconds.parse().ok())
                        .unwrap_or(SECONDS),
                )
            };
            let description = own.borrow_and_update().clone();
            if let Some(description) = description {
                let response = connection
                    .ask("PUBLISH", None, |request| {
                        entity_tag
                            .iter()
                            .fold(request, |request, tag| request.with("SIP-If-Match", tag))
                            .with_xml(description.as_str())
                    })
                    .await?;
                note(&response);
                entity_tag = response.header("SIP-ETag").map(String::from);
            }
            if let Some(filter) = &self.subscribe {
                let response = connection
                    .ask("SUBSCRIBE", their_tag.as_deref(), |request| {
                        filter
                            .iter()
                            .fold(request, |request, filter| request.with_xml(filter.to_body()))
                    })
                    .await?;
                note(&response);
                their_tag = response.tag("To").map(String::from);
            }
            let due = Instant::now() + Duration::from_secs((lasts / 2).max(1));
            loop {
                let message = tokio::select! {
                    Ok(()) = own.changed() => break,
                    message = timeout_at(due, connection.read()) => message,
                };
                let Ok(message) = message else { break };
                connection.take(message?).await?;
            }
        }
    }
}

impl Connection<'_> {
    async fn read(&mut self) -> io::Result<Message> {
        transport::read(&mut self.stream, &mut self.buffer, NOTIFY_BYTES)
            .await?
            .map_err(|_| io::Error::other("its message is malformed or too large"))
    }

    async fn write(&mut self, message: &Message) -> io::Result<()> {
        timeout(PATIENCE, self.stream.write_all(&message.to_bytes())).await?
    }

    /// Deals with a request, and gives back a response.
    async fn take(&mut self, message: Message) -> io::Result<Option<Message>> {
        let Start::Request { method, .. } = &message.start else { return Ok(Some(message)) };
        let is_ours = method == "NOTIFY" && message.header("Call-ID") == Some(&self.call);
        self.write(&message.respond(if is_ours { 200 } else { 481 }, &self.tag)).await?;
        if is_ours && message.token("Subscription-State") == Some("terminated") {
            return Err(io::Error::other(format!(
                "it has ended the subscription {}",
                message.header("Warning").unwrap_or("")
            )));
        }
        if is_ours && !message.body.is_empty() {
            let offers =
                block_in_place(|| documents::read_list(&message.body)).map_err(io::Error::other)?;
            tracing::info!(address = self.agent.address, offers = offers.len(), "offers received");
            self.agent.market.replace(self.agent.source, offers);
        }
        Ok(None)
    }

    /// Gives the successful response, after answering one challenge.
    async fn ask(
        &mut self,
        method: &str,
        their_tag: Option<&str>,
        finish: impl Fn(Message) -> Message,
    ) -> io::Result<Message> {
        let Agent { address, host, login, .. } = self.agent;
        let (uri, local) = (format!("sip:{address}"), self.stream.local_addr()?);
        let call = if method == "SUBSCRIBE" { self.call.clone() } else { random_word() };
        let mut credentials = None;
        loop {
            self.sequence += 1;
            let branch = format!("z9hG4bK{}", random_word());
            let request = Message::request(method, &uri)
                .with("Via", format!("SIP/2.0/TCP {local};branch={branch}"))
                .with("Max-Forwards", 70)
                .with("From", format!("<sip:tariffa@{host}>;tag={}", self.tag))
                .with(
                    "To",
                    format!(
                        "<{uri}>{}",
                        their_tag.map(|tag| format!(";tag={tag}")).unwrap_or_default()
                    ),
                )
                .with("Call-ID", &call)
                .with("CSeq", format!("{} {method}", self.sequence))
                .with("Contact", format!("<sip:tariffa@{local};transport=tcp>"))
                .with("Event", EVENT)
                .with("Expires", SECONDS);
            self.write(&finish(
                credentials
                    .iter()
                    .fold(request, |request, header| request.with("Authorization", header)),
            ))
            .await?;
            let (status, response) = timeout(PATIENCE, self.response_to(&branch)).await??;
            match (status, login.as_ref().zip(response.header("WWW-Authenticate"))) {
                (200..300, _) => return Ok(response),
                (401, Some(((user, password), challenge))) if credentials.is_none() => {
                    credentials = Some(
                        digest::credentials(challenge, (user, password), method, &uri)
                            .ok_or_else(|| io::Error::other("its challenge is malformed"))?,
                    );
                }
                _ => {
                    return Err(io::Error::other(format!(
                        "it answers {method} with {status} {}",
                        response.header("Warning").unwrap_or("")
                    )));
                }
            }
        }
    }

    async fn response_to(&mut self, branch: &str) -> io::Result<(u16, Message)> {
        loop {
            let message = self.read().await?;
            if let Some(response) =
                self.take(message).await?.filter(|response| response.branch() == Some(branch))
                && let Start::Response(status @ 200..) = response.start
            {
                return Ok((status, response));
            }
        }
    }
}
