//! A client of another directory, over TCP: the papers' publication agent and subscriber.
//!
//! Every request goes to the configured address, which may be a proxy's.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::dialog::Dialog;
use super::documents::{self, Filter};
use super::login::Login;
use super::message::{self, Message, Start};
use super::route::Route;
use super::transport::{self, PATIENCE};
use super::{EVENT, Market, NOTIFY_BYTES, random_word};

/// What we ask for. It is also how long our prices outlive us.
const SECONDS: u64 = 120;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub(crate) struct Agent {
    pub(crate) address: String,
    /// Our host name, for From.
    pub(crate) host: String,
    /// A user and a password, for the directory and for each proxy before it.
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
    dialog: Dialog,
    /// When to publish and subscribe again.
    due: Instant,
}

impl Agent {
    /// A proxy that checks From wants the user there who has logged in.
    fn sender(&self) -> String {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
        let user = self.login.as_ref().map_or("tariffa", |(user, _)| user);
        format!("{}@{}", utf8_percent_encode(user, ESCAPED), self.host)
    }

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

    fn uri(&self) -> String {
        format!("sip:{}", self.address)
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
            dialog: Dialog::new(&self.uri()),
            due: Instant::now(),
        };
        let mut entity_tag = None::<String>;
        loop {
            connection.due = Instant::now() + Duration::from_secs(SECONDS / 2);
            let description = own.borrow_and_update().clone();
            if let Some(description) = description {
                let response = connection
                    .ask("PUBLISH", |request| {
                        request
                            .with_each("SIP-If-Match", entity_tag.as_deref())
                            .with_xml(description.as_str())
                    })
                    .await?;
                entity_tag = response.header("SIP-ETag").map(String::from);
            }
            if let Some(filter) = &self.subscribe {
                let response = connection
                    .ask("SUBSCRIBE", |request| {
                        filter
                            .iter()
                            .fold(request, |request, filter| request.with_xml(filter.to_body()))
                    })
                    .await?;
                connection.dialog.accepted(&response);
            }
            loop {
                let due = connection.due;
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

    fn contact(&self) -> io::Result<String> {
        Ok(format!("<sip:tariffa@{};transport=tcp>", self.stream.local_addr()?))
    }

    /// Brings the refresh forward, to the middle of the `seconds` that the directory has given.
    fn expires_in(&mut self, seconds: Option<&str>) {
        let seconds = seconds.and_then(|text| text.parse::<u64>().ok()).unwrap_or(SECONDS);
        let pause = Duration::from_secs((seconds.min(SECONDS) / 2).max(1));
        self.due = self.due.min(Instant::now() + pause);
    }

    /// Deals with a request, and gives back a response.
    async fn take(&mut self, message: Message) -> io::Result<Option<Message>> {
        let Start::Request { method, .. } = &message.start else { return Ok(Some(message)) };
        let is_ours = method == "NOTIFY" && message.header("Call-ID") == Some(&self.call);
        let status = if is_ours { self.dialog.notified(&message) } else { 481 };
        let response = message.respond(status, &self.tag);
        if status != 200 {
            self.write(&response).await?;
            return Ok(None);
        }
        let response = response
            .with_each("Record-Route", message.each("Record-Route"))
            .with("Contact", self.contact()?);
        self.write(&response).await?;
        let state = message.header("Subscription-State").unwrap_or("");
        self.expires_in(message::parameter(state, "expires"));
        if message.token("Subscription-State") == Some("terminated") {
            return Err(io::Error::other(format!(
                "it has ended the subscription {}",
                message.header("Warning").unwrap_or("")
            )));
        }
        if !message.body.is_empty() {
            let offers =
                block_in_place(|| documents::read_list(&message.body)).map_err(io::Error::other)?;
            tracing::info!(address = self.agent.address, offers = offers.len(), "offers received");
            self.agent.market.replace(self.agent.source, offers);
        }
        Ok(None)
    }

    /// Gives the successful response, after answering the challenges on the way.
    async fn ask(
        &mut self,
        method: &str,
        finish: impl Fn(Message) -> Message,
    ) -> io::Result<Message> {
        let agent = self.agent;
        let (uri, local) = (agent.uri(), self.stream.local_addr()?);
        let (call, route, their_tag) = match method {
            "SUBSCRIBE" => {
                (self.call.clone(), self.dialog.route.clone(), self.dialog.their_tag.clone())
            }
            _ => (random_word(), Route::to(&uri), None),
        };
        let to = match their_tag {
            Some(tag) => format!("<{uri}>;tag={tag}"),
            None => format!("<{uri}>"),
        };
        let mut login = agent.login.as_ref().map(|(user, password)| Login::new(user, password));
        loop {
            self.sequence += 1;
            let branch = format!("z9hG4bK{}", random_word());
            let mut request = route
                .request(method, &format!("SIP/2.0/TCP {local};branch={branch};rport"))
                .with("Max-Forwards", 70)
                .with("From", format!("<sip:{}>;tag={}", agent.sender(), self.tag))
                .with("To", &to)
                .with("Call-ID", &call)
                .with("CSeq", format!("{} {method}", self.sequence))
                .with("Contact", self.contact()?)
                .with("Event", EVENT)
                .with("Expires", SECONDS);
            if let Some(login) = &mut login {
                request = login.sign(request, method, &route.request_uri());
            }
            self.write(&finish(request)).await?;
            let (status, response) = timeout(PATIENCE, self.response_to(&branch)).await??;
            let refused = |cause: &str| {
                io::Error::other(format!("it answers {method} with {status} {cause}"))
            };
            match (status, &mut login) {
                (200..300, _) => {
                    self.expires_in(response.header("Expires"));
                    return Ok(response);
                }
                (401 | 407, Some(login)) => {
                    login.challenged(&response).map_err(|cause| refused(&format!("({cause})")))?;
                }
                _ => return Err(refused(response.header("Warning").unwrap_or(""))),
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
