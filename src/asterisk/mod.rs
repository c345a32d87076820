//! The Asterisk gateway: each outgoing leg becomes a credit-control session.
//!
//! The dialplan asks by FastAGI (`agi`) before it dials, and `admission` decides. From AMI's events
//! (`ami`) the `switchboard` learns which channel has answered. Each `call` is a task that charges
//! and limits that leg, and keeps its state in a file, so a [`Gateway`] that restarts takes it up again.

mod admission;
mod agi;
mod ami;
mod call;
mod legs;
mod lines;
mod news;
mod numbers;
mod payer;
mod progress;
mod switchboard;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ipnet::IpNet;
use tokio::net::TcpListener;

pub(crate) use ami::Login;

use self::ami::Ami;
use self::call::Call;
use self::lines::Block;
use self::news::News;
use self::switchboard::{Chore, Switchboard};
use crate::diameter::{self, Fault, Handler, Links, Message, Node, Peer, Responder, avp, result};
use crate::host::clock;

/// For a called number, and without those that have failed: a provider, its route and its price,
/// each safe in an AGI command.
pub(crate) type Cheapest = Box<dyn Fn(&str, &[String]) -> Option<[String; 3]> + Send + Sync>;

pub(crate) struct Settings {
    /// The realm of the server, if it is not that of our peer.
    pub(crate) realm: Option<String>,
    /// Holds a file for each call.
    pub(crate) folder: PathBuf,
    pub(crate) context: String,
    pub(crate) rating_group: Option<u32>,
    /// How long before a grant ends the next is asked for.
    pub(crate) renew_before: Duration,
    /// How long before the last grant ends the caller is warned.
    pub(crate) warn_before: Duration,
    /// How long a call may go on past its grant while the server does not answer.
    pub(crate) while_away: Option<Duration>,
    /// Numbers that are granted without a question to the server.
    pub(crate) emergency: Vec<String>,
    /// How the names of those channels start that are charged even if the dialplan has not asked.
    pub(crate) trunks: Vec<String>,
    /// Who may ask by FastAGI.
    pub(crate) agi_from: Vec<IpNet>,
    pub(crate) cheapest: Option<Cheapest>,
    /// With it, the server finds the provider, and calls are paid by tokens.
    pub(crate) token_service: Option<String>,
}

pub(crate) struct Gateway {
    node: Arc<Node>,
    links: Arc<Links>,
    settings: Settings,
    ami: Ami,
    switchboard: Mutex<Switchboard>,
}

impl Gateway {
    pub(crate) fn new(node: Arc<Node>, links: Arc<Links>, settings: Settings) -> Arc<Self> {
        let switchboard = Mutex::new(Switchboard::new(settings.trunks.clone()));
        Arc::new(Self { node, links, settings, ami: Ami::default(), switchboard })
    }

    fn board(&self) -> MutexGuard<'_, Switchboard> {
        self.switchboard.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes an event, or `None` when AMI is back and events may have been missed.
    fn hear(self: &Arc<Self>, event: Option<&Block>) {
        let Some(event) = event else { return self.board().reconnect() };
        let chores = self.board().hear(event, clock::now());
        for chore in chores {
            let gateway = self.clone();
            tokio::spawn(async move {
                match chore {
                    Chore::Unasked(dial) => admission::admit_unasked(&gateway, dial).await,
                    Chore::Unlimit(channel) => _ = gateway.ami.unlimit(&channel).await,
                    Chore::Forget(channel) => legs::delete_note(&gateway.ami, &channel).await,
                }
            });
        }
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
            tokio::join!(
                agi::serve(self.clone(), agi),
                self.ami.maintain(&login, |event| self.hear(event))
            );
        })
    }
}

impl Handler for Arc<Gateway> {
    async fn handle(&self, _: &Peer, request: Message, responder: Responder) {
        let (news, accepted) = match request.header.command {
            diameter::RE_AUTH => (News::Report, result::LIMITED_SUCCESS),
            diameter::ABORT_SESSION => (News::Stop, result::SUCCESS),
            _ => return responder.send(self.node.refuse(&request, &Fault::unsupported(&request))),
        };
        let id = request.avps().get(avp::SESSION_ID).and_then(|id| id.text().ok());
        let is_known = id.is_some_and(|id| self.board().tell(id, news));
        let result = if is_known { accepted } else { result::UNKNOWN_SESSION_ID };
        responder.send(self.node.answer(&request, result, |_| {}));
    }
}

/// Reads bytes as what Asterisk sends by AGI and by AMI.
#[cfg(feature = "fuzz")]
pub(crate) async fn fuzz(mut bytes: &[u8]) {
    let mut board = Switchboard::new(vec!["PJSIP/trunk".into()]);
    while let Ok(block) = Block::read(&mut bytes).await {
        lines::is_plain(block.get("Uniqueid"));
        let _ = agi::value_of(block.get("Value"));
        board.hear(&block, clock::now());
        Ami::default().receive(block, &|_| {});
        let _ = lines::line(&mut bytes).await.map(|line| agi::value_of(&line));
    }
}
