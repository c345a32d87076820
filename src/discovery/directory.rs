//! The papers' Service Discovery Agent: it takes PUBLISH and SUBSCRIBE.
//!
//! Publications are kept by the engine, so they outlive a restart. Subscriptions are only here.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LinkedHashMap;
use ipnet::IpNet;
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::{mpsc, watch};
use tokio::task::block_in_place;

use super::documents::{self, Description, Filter};
use super::guard::Guard;
use super::message::{self, Message, Start};
use super::subscription::{self, Descriptions, Subscription};
use super::transport::{self, Incoming, PATIENCE};
use super::{EVENT, LONGEST_SECONDS, MEDIA_TYPE, Market, random_word};
use crate::engine::{self, Engine};
use crate::ledger::{Publish, Published, commands};
use crate::model::Invalid;

const INBOX: usize = 256;
const SUBSCRIPTIONS: usize = 1_000;
const SUBSCRIPTIONS_OF_OWNER: usize = 100;
/// Record-Route values of one subscription.
const ROUTES: usize = 64;
/// Responses that are kept for requests that may be repeated.
const TRANSACTIONS: usize = 4_096;
const TICK: Duration = Duration::from_millis(250);
const METHODS: &str = "PUBLISH, SUBSCRIBE, OPTIONS";

pub(crate) struct Settings {
    /// Our host and port, as it stands in Via and Contact.
    pub(crate) us: String,
    pub(crate) realm: String,
    pub(crate) trusted: Vec<IpNet>,
    /// By user.
    pub(crate) passwords: HashMap<String, String>,
}

pub(crate) struct Directory {
    engine: Engine,
    market: Arc<Market>,
    us: String,
    trusted: Vec<IpNet>,
    guard: Guard,
    descriptions: Descriptions,
    /// By Call-ID, the subscriber's tag and ours.
    subscriptions: HashMap<[String; 3], Subscription>,
    responses: LinkedHashMap<(SocketAddr, String), (Instant, Vec<u8>)>,
}

/// A status, and a header with the values that say more.
struct Refusal(u16, &'static str, Vec<String>);

impl From<Invalid> for Refusal {
    fn from(cause: Invalid) -> Self {
        because(400, &cause.0)
    }
}

fn because(status: u16, cause: &str) -> Refusal {
    let cause: String = cause.chars().take(300).collect();
    Refusal(status, "Warning", vec![format!("399 tariffa \"{}\"", cause.replace(['"', '\\'], "'"))])
}

/// Who is asking.
enum Client {
    User(String),
    /// From a trusted address, by its From.
    Trusted(String),
}

impl Client {
    fn name(&self) -> String {
        match self {
            Self::User(user) => format!("user {user}"),
            Self::Trusted(uri) => format!("trusted {uri}"),
        }
    }
}

impl Directory {
    pub(crate) fn new(engine: Engine, market: Arc<Market>, settings: Settings) -> Self {
        let Settings { us, realm, trusted, passwords } = settings;
        Self {
            engine,
            market,
            us,
            trusted,
            guard: Guard::new(realm, passwords),
            descriptions: Descriptions::new(),
            subscriptions: HashMap::new(),
            responses: LinkedHashMap::new(),
        }
    }

    /// Serves for as long as it is polled. `own` is this server's description, if it has one.
    pub(crate) async fn serve(
        mut self,
        udp: UdpSocket,
        tcp: TcpListener,
        mut own: watch::Receiver<Option<String>>,
    ) {
        let (to_inbox, mut inbox) = mpsc::channel(INBOX);
        let mut transports = tokio::task::JoinSet::new();
        transports.spawn(transport::serve_udp(udp, to_inbox.clone()));
        transports.spawn(transport::serve_tcp(tcp, to_inbox));
        let (mut ticks, mut own_is_due) = (tokio::time::interval(TICK), Instant::now());
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                Some(incoming) = inbox.recv() => self.receive(incoming).await,
                _ = ticks.tick() => {
                    if Instant::now() >= own_is_due || own.has_changed().unwrap_or(false) {
                        let description = own.borrow_and_update().clone();
                        own_is_due = Instant::now() + if self.publish_own(description).await { PATIENCE } else { TICK };
                    }
                    self.refresh().await;
                }
            }
            let now = Instant::now();
            self.subscriptions
                .retain(|_, subscription| subscription.advance(&self.descriptions, &self.us, now));
        }
    }

    /// Says whether that is done.
    async fn publish_own(&self, description: Option<String>) -> bool {
        let Some(description) =
            description.and_then(|text| block_in_place(|| Description::read(&text)).ok())
        else {
            return true;
        };
        let document = description.offer.map(|offer| (offer.provider, description.text));
        let own = Publish {
            owner: "this server".into(),
            if_match: None,
            new_tag: random_word(),
            seconds: 120,
            document,
        };
        let published = self.engine.run(commands::publish(own)).await;
        if let Ok(refusal @ (Published::SomeoneElses | Published::TooMany)) = &published {
            tracing::warn!(?refusal, "our own tariffs cannot be published");
        }
        published.is_ok()
    }

    /// Takes up what has changed in the engine.
    async fn refresh(&mut self) {
        let Ok(listed) = self
            .engine
            .run(commands::publications(self.descriptions.keys().copied().collect()))
            .await
        else {
            return;
        };
        let known = self.descriptions.len();
        self.descriptions.retain(|digest, _| listed.iter().any(|listed| listed.digest == *digest));
        if self.descriptions.len() == known && listed.iter().all(|listed| listed.document.is_none())
        {
            return;
        }
        block_in_place(|| {
            let read = listed.into_iter().filter_map(|listed| {
                Some((listed.digest, Description::read(&listed.document?).ok()?))
            });
            let new: Descriptions = read.collect();
            let digests: Vec<_> = new.keys().copied().collect();
            self.descriptions.extend(new);
            self.market.replace(
                0,
                self.descriptions
                    .values()
                    .filter_map(|description| description.offer.clone())
                    .collect(),
            );
            self.subscriptions
                .values_mut()
                .for_each(|subscription| subscription.follow(&self.descriptions, &digests));
        });
    }

    async fn receive(&mut self, incoming: Incoming) {
        let Incoming { message, source, .. } = &incoming;
        let (Some(via), Some(call), Some(sequence)) =
            (message.top_via(), message.header("Call-ID"), message.header("CSeq"))
        else {
            return;
        };
        let method = match &message.start {
            Start::Request { method, .. } if method != "ACK" => method,
            Start::Response(status @ 200..) => {
                let dialog = [Some(call), message.tag("To"), message.tag("From")]
                    .map(|part| part.unwrap_or("").to_owned());
                if self
                    .subscriptions
                    .get_mut(&dialog)
                    .is_some_and(|known| !known.answered(message, *status))
                {
                    self.subscriptions.remove(&dialog);
                }
                return;
            }
            _ => return,
        };
        while self.responses.len() >= TRANSACTIONS
            || self.responses.front().is_some_and(|(_, (sent, _))| sent.elapsed() > PATIENCE)
        {
            self.responses.pop_front();
        }
        let transaction = (*source, format!("{via}\n{call}\n{sequence}"));
        if let Some((_, first)) = self.responses.get(&transaction) {
            incoming.answer(first);
            return;
        }
        let tag = random_word();
        let response = self.handle(method, &incoming, &tag).await;
        // A refusal changed nothing, so a stranger cannot push the others out.
        let is_kept = response.is_ok() && method != "OPTIONS";
        let response = response
            .unwrap_or_else(|Refusal(status, name, values)| {
                message.respond(status, &tag).with_each(name, values)
            })
            .to_bytes();
        incoming.answer(&response);
        if is_kept {
            self.responses.insert(transaction, (Instant::now(), response));
        }
    }

    async fn handle(
        &mut self,
        method: &str,
        incoming: &Incoming,
        tag: &str,
    ) -> Result<Message, Refusal> {
        let request = &incoming.message;
        let (Some(from), Some(_), Some((sequence, _))) = (
            request.header("From"),
            request.header("To"),
            request.sequence().filter(|(_, named)| *named == method),
        ) else {
            return Err(because(400, "From, To or CSeq is missing or wrong"));
        };
        match method {
            "OPTIONS" => {
                return Ok(request
                    .respond(200, tag)
                    .with("Allow", METHODS)
                    .with("Allow-Events", EVENT)
                    .with("Accept", MEDIA_TYPE));
            }
            "PUBLISH" | "SUBSCRIBE" => {}
            _ => return Err(Refusal(405, "Allow", vec![METHODS.into()])),
        }
        let address = incoming.source.ip();
        let client = match self.trusted.iter().any(|network| network.contains(&address)) {
            true => Client::Trusted(message::uri(from).into()),
            false => Client::User(
                self.guard
                    .admit(request.each("Authorization"), method, address, engine::now().seconds())
                    .map_err(|challenges| Refusal(401, "WWW-Authenticate", challenges))?,
            ),
        };
        if let Some(extensions) = request.header("Require") {
            return Err(Refusal(420, "Unsupported", vec![extensions.into()]));
        }
        if request.token("Event") != Some(EVENT) {
            return Err(Refusal(489, "Allow-Events", vec![EVENT.into()]));
        }
        if !request.body.trim_ascii().is_empty()
            && !request
                .token("Content-Type")
                .is_some_and(|named| named.eq_ignore_ascii_case(MEDIA_TYPE))
        {
            return Err(Refusal(415, "Accept", vec![MEDIA_TYPE.into()]));
        }
        let seconds = match request.header("Expires") {
            Some(text) if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_digit()) => {
                return Err(because(400, "Expires is not a number"));
            }
            text => text
                .and_then(|text| text.parse().ok())
                .unwrap_or(LONGEST_SECONDS)
                .min(LONGEST_SECONDS),
        };
        let response = match method {
            "PUBLISH" => request
                .respond(200, tag)
                .with("SIP-ETag", self.publish(request, &client, seconds).await?),
            _ => {
                self.subscribe(incoming, &client, (sequence, seconds), tag)?;
                request
                    .respond(200, tag)
                    .with_each("Record-Route", request.each("Record-Route"))
                    .with("Contact", subscription::contact(&self.us, &incoming.way))
            }
        };
        Ok(response.with("Expires", seconds))
    }

    /// Gives the new entity tag.
    async fn publish(
        &mut self,
        request: &Message,
        client: &Client,
        seconds: u32,
    ) -> Result<String, Refusal> {
        let tags: Vec<_> = request.each("SIP-If-Match").flat_map(|list| list.split(',')).collect();
        let has_body = !request.body.trim_ascii().is_empty();
        if tags.len() > 1 || (tags.is_empty() && !has_body) {
            return Err(because(400, "PUBLISH needs a body, or one entity tag in SIP-If-Match"));
        }
        let description = has_body
            .then(|| block_in_place(|| Description::read(documents::text(&request.body)?)))
            .transpose()?;
        let provider = description
            .as_ref()
            .and_then(|description| Some(description.offer.as_ref()?.provider.clone()));
        if matches!((client, &provider), (Client::User(user), Some(provider)) if !user.eq_ignore_ascii_case(provider))
        {
            return Err(because(403, "a user publishes prices only under its own name"));
        }
        let new_tag = random_word();
        // No provider's name has a space.
        let document = description.map(|description| {
            (provider.unwrap_or_else(|| format!(" {new_tag}")), description.text)
        });
        let publish = Publish {
            owner: client.name(),
            if_match: tags.first().map(|tag| (*tag).into()),
            new_tag: new_tag.clone(),
            seconds,
            document,
        };
        match self.engine.run(commands::publish(publish)).await {
            Ok(Published::Done) => {
                self.refresh().await;
                Ok(new_tag)
            }
            Ok(Published::UnknownTag) => {
                Err(because(412, "no publication has that entity tag; publish anew"))
            }
            Ok(Published::SomeoneElses) => Err(because(403, "that is another publisher's")),
            Ok(Published::TooMany) => Err(because(503, "the directory is full")),
            Err(_) => Err(Refusal(503, "Retry-After", vec!["1".into()])),
        }
    }

    fn subscribe(
        &mut self,
        incoming: &Incoming,
        client: &Client,
        (sequence, seconds): (u32, u32),
        new_tag: &str,
    ) -> Result<(), Refusal> {
        let (request, owner) = (&incoming.message, client.name());
        let is_ours = |range: &str| {
            [MEDIA_TYPE, "application/*", "*/*"]
                .contains(&range.split(';').next().unwrap_or("").trim())
        };
        if request.header("Accept").is_some()
            && !request.each("Accept").flat_map(|list| list.split(',')).any(is_ours)
        {
            return Err(Refusal(406, "Accept", vec![MEDIA_TYPE.into()]));
        }
        let filter = Filter::from_body(&request.body)?;
        let dialog =
            [request.header("Call-ID"), request.tag("From"), request.tag("To").or(Some(new_tag))]
                .map(|part| part.unwrap_or("").to_owned());
        let is_new = request.tag("To").is_none();
        if is_new {
            if request.list("Contact").next().map(message::uri).is_none_or(str::is_empty) {
                return Err(because(400, "SUBSCRIBE needs a Contact"));
            }
            if request.list("Record-Route").count() > ROUTES {
                return Err(because(400, "the recorded route is too long"));
            }
            if self.subscriptions.len() >= SUBSCRIPTIONS
                || self.subscriptions.values().filter(|known| known.owner == owner).count()
                    >= SUBSCRIPTIONS_OF_OWNER
            {
                return Err(because(503, "there are too many subscriptions"));
            }
            self.subscriptions.insert(
                dialog.clone(),
                Subscription::new(
                    owner.clone(),
                    request.clone(),
                    new_tag.into(),
                    incoming.way.clone(),
                ),
            );
        }
        let known = self
            .subscriptions
            .get_mut(&dialog)
            .filter(|known| known.owner == owner && !known.has_ended());
        let subscription = known.ok_or_else(|| because(481, "subscribe anew"))?;
        if sequence < subscription.their_sequence {
            return Err(because(500, "the request is out of order"));
        }
        subscription.their_sequence = sequence;
        subscription.renew(request, incoming.way.clone(), seconds);
        // A refresh without a body keeps the filter.
        if is_new || filter.is_some() {
            block_in_place(|| subscription.set_filter(filter, &self.descriptions));
        }
        Ok(())
    }
}
