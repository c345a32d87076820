//! Guests' requests: asking their homes first, and telling them of the end.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::wire::Reply;
use super::{BACKLOG, Federation, LINK, Partner};
use crate::aggregator::Demand;
use crate::diameter::{self, Fault, Handler, Message, Peer, Responder, avp, result};
use crate::engine::{Advance, Ask, Keyed, Result, Side};
use crate::model::{
    Amount, CreditReply, CreditRequest, Funding, PartnerClaim, Refusal, RequestKind, SessionId,
};

const POLL: Duration = Duration::from_millis(50);
/// Records that are delivered before that is noted.
const AT_ONCE: u64 = 256;

/// Guests' sessions, each with a token that is cancelled when its latest request is done. A
/// request waits for the one before it, and so for no other session.
pub(super) struct Lanes(Mutex<HashMap<SessionId, Arc<CancellationToken>>>);

impl Lanes {
    pub(super) fn of(sessions: Vec<SessionId>) -> Self {
        let done = Arc::new(CancellationToken::new());
        done.cancel();
        Self(Mutex::new(sessions.into_iter().map(|session| (session, done.clone())).collect()))
    }

    fn all(&self) -> MutexGuard<'_, HashMap<SessionId, Arc<CancellationToken>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Federation {
    /// As [`Engine::credit`](crate::engine::Engine::credit), for a request that may be a guest's.
    pub(crate) async fn credit(
        self: &Arc<Self>,
        mut request: CreditRequest,
        key: Option<Keyed>,
        then: impl FnOnce(Result<CreditReply>) + Send + 'static,
    ) {
        // A partner's claim is never passed on.
        if self.partners.is_empty() || request.claim.is_some() || request.order.is_some() {
            return self.engine.credit(request, key, then).await;
        }
        request.guest = self.guest(&request.identities).filter(|_| request.payment.is_none());
        let roams = request.guest.as_ref().is_some_and(|guest| guest.online)
            || self.lanes.all().contains_key(&request.session)
// The session may have begun by another node.
|| (self.engine.is_clustered() && matches!(request.kind, RequestKind::Update | RequestKind::Termination));
        // If too many wait, a session makes do with what its home has advanced already.
        let Some(place) = roams.then(|| self.room.clone().try_acquire_owned().ok()).flatten()
        else {
            return self.engine.credit(request, key, then).await;
        };
        let (federation, done) = (self.clone(), Arc::new(CancellationToken::new()));
        let before = self.lanes.all().insert(request.session.clone(), done.clone());
        tokio::spawn(async move {
            if let Some(before) = before {
                before.cancelled().await;
            }
            let session = request.session.clone();
            federation.credit_guest(request, key, then).await;
            done.cancel();
            federation.forget(session).await;
            drop(place);
        });
    }

    async fn credit_guest(
        &self,
        mut request: CreditRequest,
        key: Option<Keyed>,
        then: impl FnOnce(Result<CreditReply>) + Send + 'static,
    ) {
        let mut validity = None;
        match self.engine.ask_for(request.clone()).await {
            Ok(Some(ask)) => (request.funding, validity) = self.ask(&ask).await,
            Ok(None) => {}
            Err(error) => return then(Err(error)),
        }
        // The client must report before the home gives the session up.
        let shorten = move |mut reply: CreditReply| {
            for grant in reply.services.iter_mut().filter_map(|service| service.grant.as_mut()) {
                grant.validity_seconds =
                    grant.validity_seconds.map(|own| own.min(validity.unwrap_or(own)));
            }
            reply
        };
        self.engine.credit(request, key, move |reply| then(reply.map(shorten))).await;
    }

    async fn forget(&self, session: SessionId) {
        let Some(latest) =
            self.lanes.all().get(&session).filter(|latest| latest.is_cancelled()).cloned()
        else {
            return;
        };
        if self.engine.has_advance(session.clone()).await.is_ok_and(|has| !has) {
            let mut lanes = self.lanes.all();
            if lanes.get(&session).is_some_and(|now| Arc::ptr_eq(now, &latest)) {
                lanes.remove(&session);
            }
        }
    }

    /// `Err` says whether the request may have reached the home.
    async fn send(
        &self,
        advance: &Advance,
        claim: PartnerClaim,
    ) -> std::result::Result<Reply, bool> {
        let channels = self
            .partner(&advance.guest.realm)
            .ok()
            .and_then(|partner| partner.channels.as_ref())
            .ok_or(false)?;
        let (_, link) = channels.links.find(|_| true).ok_or(false)?;
        let answer = link
            .request(self.request(channels, advance, claim), self.patience)
            .await
            .map_err(|_| true)?;
        Reply::read(&answer).map_err(|_| true)
    }

    /// Gives the home's Validity-Time too.
    async fn ask(&self, Ask { advance, total, amount }: &Ask) -> (Option<Funding>, Option<u32>) {
        let claim =
            PartnerClaim { total: *total, asked: *amount, sequence: None, cap: Amount::MAX };
        let (reply, is_running) = (self.send(advance, claim).await, advance.number > 0);
        let refused = |refusal| Funding { budget: *total, refusal, may_hold: is_running };
        let unanswered = |sent: bool| Funding {
            budget: advance.budget,
            refusal: Some(Refusal::TooMany),
            may_hold: is_running || sent,
        };
        let funding = match &reply {
            Ok(Reply { result: result::SUCCESS, granted, .. }) => {
                Funding { budget: *total + *granted.min(amount), refusal: None, may_hold: true }
            }
            Ok(Reply {
                result: result::CREDIT_LIMIT_REACHED | result::UNKNOWN_SESSION_ID, ..
            }) => Funding { may_hold: true, ..refused(None) },
            Ok(Reply { result: result::END_USER_SERVICE_DENIED, .. }) => {
                refused(Some(Refusal::Suspended))
            }
            Ok(Reply { result: result::USER_UNKNOWN, .. }) => refused(Some(Refusal::UnknownUser)),
            Ok(Reply { result, .. }) => {
                tracing::warn!(
                    realm = advance.guest.realm,
                    result,
                    "a partner refuses our request"
                );
                unanswered(*result != result::AUTHORIZATION_REJECTED)
            }
            Err(sent) => unanswered(*sent),
        };
        (Some(funding), reply.ok().and_then(|reply| reply.validity_seconds))
    }

    /// Delivers a partner's inter-domain records, in order, for as long as it is polled.
    pub(crate) async fn deliver(&self, partner: &Partner) {
        loop {
            self.gauge(LINK, partner, partner.is_connected().into());
            if !self.deliver_some(partner).await.unwrap_or(false) {
                tokio::time::sleep(POLL).await;
            }
        }
    }

    async fn deliver_some(&self, partner: &Partner) -> Result<bool> {
        let books = self.read(partner, |reader, realm| reader.partner(realm)).await?;
        let (first, mut last) = (books.delivered, books.delivered);
        self.gauge(BACKLOG, partner, books.written.guests - first);
        if books.written.guests == first || !partner.is_connected() {
            return Ok(false);
        }
        for entry in self
            .read(partner, move |reader, realm| {
                reader.entries(realm, Side::Guests, first, first + AT_ONCE)
            })
            .await?
        {
            let Some(advance) = entry.advance else { break };
            let claim = PartnerClaim {
                total: entry.amount,
                asked: Amount::ZERO,
                sequence: Some(entry.sequence),
                cap: Amount::MAX,
            };
            match self.send(&advance, claim).await.map(|reply| reply.result) {
                Ok(result::SUCCESS) => last = entry.sequence,
                failure => {
                    tracing::warn!(realm = partner.realm, id = %entry.id, result = failure.ok(), "a partner has not taken a record; it will be sent again");
                    tokio::time::sleep(20 * POLL).await;
                    break;
                }
            }
            self.forget(advance.session).await;
        }
        self.engine.partner_has(partner.realm.clone(), last, 0).await?;
        Ok(last > first)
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
        tokio::spawn(async move {
            let result = match id {
                // Of a session that has ended here, the home hears by its record, which may be on its way.
                Some(id) => federation.engine.summon_guest(realm, id, demand).await.map_or(
                    result::TOO_BUSY,
                    |is_open| {
                        if is_open { result::SUCCESS } else { result::UNABLE_TO_COMPLY }
                    },
                ),
                None => result::UNKNOWN_SESSION_ID,
            };
            responder.send(federation.node.answer(&request, result, |_| {}));
        });
    }
}
