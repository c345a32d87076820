//! Asking inbound roamers' homes, and hearing their demands.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;

use super::Federation;
use super::partner::Channels;
use super::wire::{self, Reply};
use crate::aggregator::{Claim, Demand, Itemised};
use crate::balance::{HomeReply, Offer};
use crate::diameter::{self, Fault, Handler, Link, Message, Peer, Responder, avp, result};
use crate::ledger::{HomeRequest, commands};
use crate::model::{Amount, Currency, Refusal, Serial, SessionId};

/// A request for no money is refused, and even for what is free a home must know the user.
pub(super) const LEAST: Amount = Amount::unbounded(1);

/// A connection to a home, and whether that reads lines.
pub(super) struct Way<'a> {
    channels: &'a Channels,
    link: Link,
    reads_lines: bool,
}

pub(super) fn refused(claim: &Claim, refusal: Refusal) -> HomeReply {
    HomeReply::Offer(Offer { budget: claim.total, refusal: Some(refusal), ..Offer::OPEN })
}

/// The list price of what its lines have used and are to hold.
pub(super) fn needed(claim: &Claim) -> Amount {
    let lines = claim.itemised.iter().flat_map(|itemised| &itemised.lines);
    lines.map(|line| (line.total + line.hold.cost()).list).sum()
}

/// What the answer to a bare total amounts to. Such a home has no terms, only a budget.
pub(super) fn bare_reply(claim: &Claim, reply: &Reply) -> HomeReply {
    let mut lines = claim.itemised.iter().flat_map(|itemised| &itemised.lines);
    let is_free = lines.all(|line| line.hold.cost().list.is_zero());
    let budget =
        if reply.granted >= claim.asked { Amount::MAX } else { claim.total + reply.granted };
    // It keeps a hold for at least as long as its grant is valid.
    let (validity_seconds, lapse_seconds) =
        (reply.validity_seconds, reply.validity_seconds.unwrap_or(0));
    let refused = |refusal| refused(claim, refusal);
    match reply.result {
        result::SUCCESS | result::CREDIT_LIMIT_REACHED if is_free || needed(claim) <= budget => {
            HomeReply::Offer(Offer { budget, validity_seconds, lapse_seconds, ..Offer::OPEN })
        }
        result::SUCCESS | result::CREDIT_LIMIT_REACHED => HomeReply::Short(budget),
        result::UNKNOWN_SESSION_ID => refused(Refusal::NoCredit),
        result::END_USER_SERVICE_DENIED => refused(Refusal::Suspended),
        result::USER_UNKNOWN => refused(Refusal::UnknownUser),
        _ => HomeReply::Unreachable,
    }
}

impl Federation {
    /// The home of `claim` is asked once on each connection whether it reads lines: by a trial for
    /// a session that it cannot know, which a home that reads none refuses without a trace.
    pub(super) async fn way_for(&self, claim: &Claim) -> Option<Way<'_>> {
        let channels = self.partner(&claim.realm).ok()?.channels.as_ref()?;
        let (peer, link) = channels.links.find(|_| true)?;
        let probe = async {
            let mut known = channels.reads_lines.lock().await;
            if let Some((_, reads_lines)) =
                known.filter(|(connection, _)| *connection == peer.connection)
            {
                return Some(reads_lines);
            }
            let id = SessionId::of_visit(&self.node.realm, Serial::default());
            let itemised = Some(Itemised { trial: true, ..Itemised::empty(id.clone()) });
            let trial = Claim {
                id,
                number: 1,
                total: Amount::ZERO,
                asked: LEAST,
                sequence: None,
                itemised,
                ..claim.clone()
            };
            let reply =
                self.send(&Way { channels, link: link.clone(), reads_lines: true }, &trial).await?;
            if reply.offer.is_none() && reply.result != result::UNKNOWN_SESSION_ID {
                tracing::warn!(
                    realm = claim.realm,
                    result = reply.result,
                    "a partner refuses our request"
                );
                return None;
            }
            Some(known.insert((peer.connection, reply.offer.is_some())).1)
        };
        let reads_lines = tokio::time::timeout(self.patience, probe).await.ok()??;
        Some(Way { channels, link, reads_lines })
    }

    pub(super) async fn send(&self, way: &Way<'_>, claim: &Claim) -> Option<Reply> {
        let request = wire::request(&self.node, &way.channels.key, claim, way.reads_lines);
        Reply::read(&way.link.request(request, self.patience).await.ok()?, Currency::default()).ok()
    }

    async fn ask(&self, mut claim: Claim) -> Option<HomeReply> {
        let partner = self.partner(&claim.realm).ok()?;
        // Sessions go on after a start, and must not find their home away because it is being dialled.
        while !partner.is_connected() && self.opened.elapsed() < self.patience {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        if partner.plain.is_some() {
            if claim.is_trial() {
                return Some(HomeReply::Offer(Offer::OPEN));
            }
            claim.asked = claim.asked.max(LEAST);
            return self.ask_plainly(partner, &claim).await;
        }
        let way = self.way_for(&claim).await?;
        if claim.is_trial() && !way.reads_lines {
            return Some(HomeReply::Offer(Offer::OPEN));
        }
        if way.reads_lines && wire::has_too_many_lines(&claim) {
            return Some(refused(&claim, Refusal::TooMany));
        }
        claim.asked = claim.asked.max(LEAST);
        let reply = self.send(&way, &claim).await?;
        let said = reply.offer.clone().unwrap_or_else(|| bare_reply(&claim, &reply));
        if said == HomeReply::Unreachable {
            tracing::warn!(
                realm = claim.realm,
                result = reply.result,
                "a partner refuses our request"
            );
        }
        Some(said)
    }

    /// Has a home hold the estimate of a composite. Says false if it is one that holds none.
    pub(crate) async fn hold_estimate(&self, claim: Claim) -> Result<bool, Refusal> {
        if !self.way_for(&claim).await.ok_or(Refusal::Unreachable)?.reads_lines {
            return Ok(false);
        }
        match self.ask(claim).await {
            Some(HomeReply::Offer(offer)) => offer.refusal.map_or(Ok(true), Err),
            _ => Err(Refusal::Unreachable),
        }
    }

    /// Carries the ledger's claims to the homes, and their replies back. The ledger bounds them.
    pub(crate) async fn ask_homes(
        self: Arc<Self>,
        mut requests: mpsc::UnboundedReceiver<HomeRequest>,
    ) {
        let mut under_way = tokio::task::JoinSet::new();
        while let Some(HomeRequest { session, id, claim }) = requests.recv().await {
            while under_way.try_join_next().is_some() {}
            let (federation, realm) = (self.clone(), claim.realm.clone());
            under_way.spawn(async move {
                let reply = federation.ask(claim).await.unwrap_or(HomeReply::Unreachable);
                let _ =
                    federation.engine.run(commands::home_replied(realm, session, id, reply)).await;
            });
        }
    }
}

/// Takes RAR and ASR on our connection to a home, and nothing else.
pub(crate) struct HomeDemands(pub(crate) Arc<Federation>, pub(crate) String);

impl Handler for HomeDemands {
    async fn handle(&self, _: &Peer, request: Message, responder: Responder) {
        let (federation, realm) = (self.0.clone(), self.1.clone());
        let demand = match request.header.command {
            diameter::RE_AUTH => Demand::Report,
            diameter::ABORT_SESSION => Demand::Stop,
            _ => {
                return responder
                    .send(federation.node.refuse(&request, &Fault::unsupported(&request)));
            }
        };
        let id = request.avps().get(avp::SESSION_ID).and_then(|id| id.text().ok()?.parse().ok());
        let is_plain = federation.partner(&realm).is_ok_and(|own| own.plain.is_some());
        let ended = if is_plain { result::UNKNOWN_SESSION_ID } else { result::UNABLE_TO_COMPLY };
        tokio::spawn(async move {
            let result = match id {
                // Of a session that has ended here, the home hears by its record, which may be on its way.
                Some(id) => {
                    federation.engine.run(commands::home_demands(realm, id, demand)).await.map_or(
                        result::TOO_BUSY,
                        |is_open| {
                            if is_open { result::SUCCESS } else { ended }
                        },
                    )
                }
                None => result::UNKNOWN_SESSION_ID,
            };
            responder.send(federation.node.answer(&request, result, |_| {}));
        });
    }
}
