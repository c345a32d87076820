//! The Asterisk gateway: calls become credit-control sessions.
//!
//! The dialplan asks by FastAGI (`agi`), and answers and hang-ups come by AMI (`ami`). Each `call`
//! is a task that keeps its state in a file, so a [`Gateway`] that restarts takes it up again.

mod agi;
mod ami;
mod call;
mod lines;
mod progress;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ipnet::IpNet;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

pub(crate) use ami::Login;

use self::ami::Ami;
use self::call::{Call, News};
use crate::diameter::{self, Fault, Handler, Links, Message, Node, Peer, Responder, avp, result};

/// Calls that are not settled yet.
const CALLS: usize = 10_000;

/// For a called number: a provider, its route and its price, each safe in an AGI command.
pub(crate) type Cheapest = Box<dyn Fn(&str) -> Option<[String; 3]> + Send + Sync>;

pub(crate) struct Settings {
    /// The realm of the server, if it is not that of our peer.
    pub(crate) realm: Option<String>,
    /// Holds a file for each call.
    pub(crate) folder: PathBuf,
    pub(crate) context: String,
    pub(crate) rating_group: Option<u32>,
    /// How long before a grant ends the next is asked for.
    pub(crate) renew_before: Duration,
    /// Who may ask by FastAGI.
    pub(crate) agi_from: Vec<IpNet>,
    pub(crate) cheapest: Option<Cheapest>,
}

pub(crate) struct Gateway {
    node: Arc<Node>,
    links: Arc<Links>,
    settings: Settings,
    ami: Ami,
    /// By Session-Id: the channel's unique id, and the way to the call's task.
    calls: Mutex<HashMap<String, (String, mpsc::Sender<News>)>>,
}

impl Gateway {
    pub(crate) fn new(node: Arc<Node>, links: Arc<Links>, settings: Settings) -> Arc<Self> {
        Arc::new(Self { node, links, settings, ami: Ami::default(), calls: Mutex::default() })
    }

    fn calls(&self) -> MutexGuard<'_, HashMap<String, (String, mpsc::Sender<News>)>> {
        self.calls.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Passes news to the calls that `is_for` picks by Session-Id and channel. Says whether any.
    fn tell(&self, news: News, is_for: impl Fn(&str, &str) -> bool) -> bool {
        let calls = self.calls();
        let told: Vec<_> =
            calls.iter().filter(|(session, (channel, _))| is_for(session, channel)).collect();
        for (session, (_, call)) in &told {
            if call.try_send(news).is_err() {
                tracing::warn!(session, ?news, "a call has too much news, and misses some");
            }
        }
        !told.is_empty()
    }

    /// Takes up the calls in the folder, and gives the future that serves. If that is dropped,
    /// running calls keep their limit in Asterisk and their file here.
    pub(crate) fn start(
        self: Arc<Self>,
        agi: TcpListener,
        login: Login,
    ) -> std::io::Result<impl Future<Output = ()>> {
        for call in Call::load_all(&self)? {
            tokio::spawn(call.run());
        }
        Ok(async move {
            let tell = |news, channel: Option<&str>| {
                self.tell(news, |_, known| channel.is_none_or(|channel| channel == known));
            };
            tokio::join!(agi::serve(self.clone(), agi), self.ami.maintain(&login, tell));
        })
    }
}

impl Handler for Arc<Gateway> {
    async fn handle(&self, _: &Peer, request: Message, responder: Responder) {
        let news = match request.header.command {
            diameter::RE_AUTH => News::Report,
            diameter::ABORT_SESSION => News::Stop,
            _ => return responder.send(self.node.refuse(&request, &Fault::unsupported(&request))),
        };
        let id = request.avps().get(avp::SESSION_ID).map_or(&[][..], |id| id.data);
        let result = match (self.tell(news, |session, _| session.as_bytes() == id), news) {
            (false, _) => result::UNKNOWN_SESSION_ID,
            (true, News::Report) => result::LIMITED_SUCCESS,
            (true, _) => result::SUCCESS,
        };
        responder.send(self.node.answer(&request, result, |_| {}));
    }
}

/// Reads bytes as what Asterisk sends by AGI and by AMI.
#[cfg(feature = "fuzz")]
pub(crate) async fn fuzz(mut bytes: &[u8]) {
    while let Ok(block) = lines::Block::read(&mut bytes).await {
        lines::is_plain(block.get("Uniqueid"));
        let _ = agi::value_of(block.get("Value"));
        ami::Ami::default().receive(block, &|_, _| {});
        let _ = lines::line(&mut bytes).await.map(|line| agi::value_of(&line));
    }
}
