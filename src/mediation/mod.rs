//! Mediation: Diameter requests become commands for the engine, and its replies answers. The
//! engine's own demands become Re-Auth and Abort-Session requests. [`radius`] does the same for RADIUS.

mod accounting;
mod answer;
mod answered;
mod clients;
mod conditions;
mod demands;
mod emergencies;
#[cfg(feature = "bench")]
pub(crate) mod probe;
pub(crate) mod radius;
mod request;
mod services;
mod timestamps;
mod token_calls;
mod trace;

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};
use std::task::Waker;
use std::time::{Duration, Instant};

pub(crate) use answer::counter;
pub(crate) use answered::{Answered, type_name};
pub(crate) use clients::{ClientRule, Clients};
pub(crate) use demands::Demands;
pub(crate) use emergencies::Emergencies;
pub(crate) use trace::TraceFilter;

use self::token_calls::{TokenRequest, Turns};
use crate::aggregator::{Claim, ClaimReply};
use crate::diameter::{
    self, Avps, Dictionary, Fault, Handler, Links, Message, Node, Peer, PeerRule, Responder,
    Selector, avp, credit, result,
};
use crate::engine::Engine;
use crate::federation::{Federation, HomeDemands};
use crate::ledger::{LedgerError, commands};
use crate::model::{
    Amount, CompositeOrder, CreditReply, CreditRequest, Currency, Dialect, Invalid, Needs,
    Numbering, Origin, Refusal,
};
use crate::payment::Tickets;
use crate::radius::Definition;

/// Accounting records can wait, so a backlog of them is read only as fast as it is answered.
const RECORDS_AT_ONCE: usize = 256;
#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) currency: Currency,
    /// Refuse a vendor's mandatory AVP that no dictionary has.
    pub(crate) strict: bool,
    pub(crate) numbering: Numbering,
    pub(crate) dictionary: Dictionary,
    /// The other AVPs that the catalog matches on, each with the name that it has there.
    pub(crate) selectors: RwLock<Vec<(String, Selector)>>,
    /// The same two for RADIUS.
    pub(crate) radius: crate::radius::Dictionary,
    pub(crate) radius_selectors: RwLock<BTreeMap<String, Arc<Definition>>>,
    /// A balance at or below this is called low.
    pub(crate) low_balance: Option<Amount>,
    /// Credit-Control-Failure-Handling and CC-Session-Failover, if they are to be sent.
    pub(crate) failure_handling: Option<u32>,
    pub(crate) session_failover: Option<bool>,
    /// Direct-Debiting-Failure-Handling.
    pub(crate) debit_failure_handling: Option<u32>,
    pub(crate) clients: Clients,
    /// Those whose refunds may not pass the debits.
    pub(crate) peers_without_credits: Vec<PeerRule>,
    /// The realms of the partners that speak plain Credit-Control, and what they reckon in.
    pub(crate) plain_partners: Vec<(String, Currency)>,
    pub(crate) emergencies: Emergencies,
}

impl Settings {
    /// Partners reckon in VU, whatever each makes of one.
    fn currency_of(&self, request: Avps<'_>) -> Currency {
        let in_vu = request.get(avp::ROAMING).map(|_| Currency::default());
        in_vu.or_else(|| self.partner_currency(request)).unwrap_or(self.currency)
    }

    fn partner_currency(&self, request: Avps<'_>) -> Option<Currency> {
        let is_its = |realm: &str| {
            request
                .get(avp::ORIGIN_REALM)
                .is_some_and(|own| own.data.eq_ignore_ascii_case(realm.as_bytes()))
        };
        self.plain_partners.iter().find(|(realm, _)| is_its(realm)).map(|(_, currency)| *currency)
    }

    /// Has an AVP read from now on. None is ever dropped: older sessions may still match on it.
    pub(crate) fn select(&self, name: &str, selector: Selector) {
        let mut selectors = self.selectors.write().unwrap_or_else(PoisonError::into_inner);
        if selectors.iter().all(|(known, _)| known != name) {
            selectors.push((name.into(), selector));
        }
    }
}

pub(crate) struct Mediation {
    engine: Engine,
    federation: Arc<Federation>,
    tickets: Arc<Tickets>,
    turns: Arc<Turns>,
    answerer: Arc<Answerer>,
    timestamps: timestamps::Timestamps,
    links: Arc<Links>,
}

/// What it takes to answer, from whichever thread has the reply.
struct Answerer {
    node: Arc<Node>,
    settings: Arc<Settings>,
    answered: Answered,
    runtime: tokio::runtime::Handle,
}

#[derive(Clone, Copy)]
struct Arrival {
    at: Instant,
    /// How long a refusal is held back.
    delay: Duration,
}

impl Mediation {
    pub(crate) fn new(
        engine: Engine,
        federation: Arc<Federation>,
        tickets: Arc<Tickets>,
        node: Arc<Node>,
        settings: Arc<Settings>,
        (answered, links): (Answered, Arc<Links>),
    ) -> Self {
        let runtime = tokio::runtime::Handle::current();
        Self {
            engine,
            federation,
            tickets,
            turns: Arc::default(),
            links,
            timestamps: timestamps::Timestamps::new(),
            answerer: Arc::new(Answerer { node, settings, answered, runtime }),
        }
    }
}

/// What a request is for.
enum Wanted {
    Credit(CreditRequest),
    Order(CreditRequest, CompositeOrder),
    /// With the most that a session at that partner may cost.
    Claim(Claim, Amount),
    TokenCall(TokenRequest),
    /// With the assertion, which has yet to be checked.
    Payment(CreditRequest, Vec<u8>),
}

impl Mediation {
    fn wanted(&self, top: Avps<'_>, from: &Peer, request: CreditRequest) -> Result<Wanted, Fault> {
        let own = [
            avp::ROAMING,
            avp::COMPOSITE,
            avp::TOKEN_CALL,
            avp::PAYMENT_ASSERTION,
            avp::SERVICE_TICKET,
        ];
        let mut own = own.into_iter().filter_map(|code| top.get(code));
        let Some(first) = own.next() else {
            let request = if from.is_partner {
                self.federation.admit_plain((from, top), request)?
            } else {
                request
            };
            return Ok(Wanted::Credit(request));
        };
        let rejected = |cause: &str| Err(Fault::new(result::AUTHORIZATION_REJECTED, cause));
        if own.next().is_some() {
            rejected(
                "a request can be only one of a claim, an order, a token call, a payment and a use of a ticket",
            )
        } else if first.is(avp::ROAMING) {
            self.federation
                .admit(first.group(), &request)
                .map(|(claim, cap)| Wanted::Claim(claim, cap))
        } else if from.is_partner {
            rejected("a partner may send only signed requests")
        } else if first.is(avp::TOKEN_CALL) {
            TokenRequest::read(first, request).map(Wanted::TokenCall)
        } else if first.is(avp::SERVICE_TICKET) {
            let mut request = request;
            self.tickets
                .show(first.text()?, &mut request)
                .map_or_else(|cause| rejected(&cause.0), |()| Ok(Wanted::Credit(request)))
        } else if first.is(avp::PAYMENT_ASSERTION) {
            if request.offline {
                rejected("an assertion cannot pay for this")
            } else {
                Ok(Wanted::Payment(request, first.data.into()))
            }
        } else if request.offline {
            Ok(Wanted::Credit(request))
        } else {
            request::order(first, &request).map(|order| Wanted::Order(request, order))
        }
    }

    /// Has the assertion pay that a credit request carries.
    async fn pay(
        &self,
        mut request: CreditRequest,
        assertion: Vec<u8>,
    ) -> Result<CreditRequest, Fault> {
        match self.federation.pay_with(assertion, &mut request).await {
            Ok(()) => Ok(request),
            Err(
                LedgerError::Invalid(Invalid(cause))
                | LedgerError::NotFound(cause)
                | LedgerError::Refused(_, cause),
            ) => Err(Fault::new(result::AUTHORIZATION_REJECTED, cause)),
            Err(LedgerError::Partner(_)) => {
                Err(Fault::new(result::UNABLE_TO_COMPLY, "the assertion's issuer cannot be asked"))
            }
            Err(error) => Err(failure(&error, false)),
        }
    }
}

impl Handler for Mediation {
    async fn handle(&self, from: &Peer, message: Message, responder: Responder) {
        let (answerer, at) = (self.answerer.clone(), Instant::now());
        let read: fn(Avps<'_>, &Peer, &Settings) -> Result<CreditRequest, Fault> =
            match (message.header.application, message.header.command) {
                (credit::APPLICATION, credit::COMMAND) => request::read,
                (diameter::ACCOUNTING_APPLICATION, diameter::ACCOUNTING) => accounting::read,
                (_, diameter::RE_AUTH | diameter::ABORT_SESSION) if from.is_partner => {
                    let demands = HomeDemands(self.federation.clone(), from.realm.clone());
                    return Box::pin(demands.handle(from, message, responder)).await;
                }
                _ => {
                    return responder
                        .send(answerer.node.refuse(&message, &Fault::unsupported(&message)));
                }
            };
        let kind = message.avps().u32(avp::CC_REQUEST_TYPE).ok().flatten();
        let offline = message.header.command == diameter::ACCOUNTING;
        let host = || message.avps().get(avp::ORIGIN_HOST)?.text().ok();
        let needs = answerer.settings.clients.of(host, from);
        let delay =
            if kind == Some(credit::INITIAL) { needs.refusal_delay } else { Duration::ZERO };
        let arrived = Arrival { at, delay };
        if offline {
            responder.pace(RECORDS_AT_ONCE).await;
        }
        let is_new = matches!(kind, Some(credit::INITIAL | credit::EVENT));
        let (is_busy, busy) = (self.engine.is_too_busy(is_new, responder.unanswered()), || {
            Fault::new(result::TOO_BUSY, "the server is overloaded")
        });
        if is_busy && !answerer.settings.emergencies.exist() {
            return answerer.refuse(&message, busy(), responder, arrived);
        }
        let Answerer { node, settings, .. } = &*answerer;
        let checked = node
            .check_destination(message.avps())
            .inspect_err(|fault| {
                self.links.refused.note_misaddressed(node, from, message.avps(), fault)
            })
            .and_then(|()| settings.dictionary.check(&message, settings.strict));
        let request = checked.and_then(|()| read(message.avps(), from, settings));
        let mut request = request.map(|request| as_sent(request, &message, needs));
        request.iter_mut().for_each(|own| self.timestamps.vet(own, needs.ignores_timestamps));
        let wanted = request.and_then(|request| self.wanted(message.avps(), from, request));
        let mut wanted = match wanted {
            Ok(wanted) => wanted,
            Err(fault) => return answerer.refuse(&message, fault, responder, arrived),
        };
        let fallback = match &mut wanted {
            Wanted::Credit(request) => settings.emergencies.fallback(request),
            _ => None,
        };
        if is_busy && fallback.is_none() {
            return answerer.refuse(&message, busy(), responder, arrived);
        }
        let respond = move |reply| answerer.answer(&message, reply, responder, arrived);
        let failed = move |error| failure(&error, offline);
        let bare = move |reply: Result<_, _>| reply.map(ClaimReply::Bare).map_err(failed);
        match wanted {
            Wanted::Credit(request) if let Some(fallback) = fallback => {
                let (done, answer) = tokio::sync::oneshot::channel();
                // If there is no room for it, the answer comes from the fallback at once.
                let queued = self
                    .engine
                    .submit(commands::credit(request, None), |reply| drop(done.send(reply)));
                let _ = Box::pin(tokio::time::timeout(
                    Duration::ZERO,
                    tokio::task::unconstrained(queued),
                ))
                .await;
                tokio::spawn(async move {
                    let full = || Err(LedgerError::Unavailable("the server is overloaded".into()));
                    let reply = Emergencies::or(fallback, async {
                        answer.await.unwrap_or_else(|_| full())
                    });
                    respond(bare(Ok(reply.await))).into_iter().for_each(Waker::wake);
                });
            }
            Wanted::Credit(request) => {
                self.engine
                    .queue(commands::credit(request, None), move |reply| respond(bare(reply)))
                    .await
            }
            Wanted::Payment(request, assertion) => {
                Box::pin(async {
                    match self.pay(request, assertion).await {
                        Ok(request) => {
                            self.engine
                                .queue(commands::credit(request, None), move |reply| {
                                    respond(bare(reply))
                                })
                                .await
                        }
                        Err(fault) => respond(Err(fault)).into_iter().for_each(Waker::wake),
                    }
                })
                .await
            }
            Wanted::Order(request, order) => {
                Box::pin(
                    self.engine.queue(commands::order_by_request(request, order), move |reply| {
                        respond(bare(reply))
                    }),
                )
                .await
            }
            Wanted::Claim(claim, cap) => {
                Box::pin(
                    self.engine
                        .queue_claim((claim, cap), move |reply| respond(reply.map_err(failed))),
                )
                .await
            }
            // It waits for another server, and must hold up no other request of the connection.
            Wanted::TokenCall(wanted) => {
                let reply = self.turns.run(wanted, (self.federation.clone(), self.engine.clone()));
                tokio::spawn(async move {
                    respond(bare(reply.await)).into_iter().for_each(Waker::wake);
                });
            }
        }
    }

    fn pause(&self) {
        self.engine.ring();
    }

    async fn connected(&self, peer: &Peer) {
        let state =
            peer.state.filter(|_| !self.answerer.settings.clients.of_peer(peer).ignores_state);
        self.engine.peer_connected(peer.host.clone(), state).await;
    }
}

/// Adds what the message's header and its client's rule say.
fn as_sent(mut request: CreditRequest, message: &Message, needs: Needs) -> CreditRequest {
    request.is_retransmitted = message.header.is_retransmitted();
    request.dialect = Some(needs.dialect).filter(|dialect| *dialect != Dialect::default());
    if let Some(Origin::Diameter { state, .. }) = &mut request.origin {
        state.take_if(|_| needs.ignores_state);
    }
    request
}

fn failure(error: &LedgerError, offline: bool) -> Fault {
    match error {
        LedgerError::Stopped => Fault::new(result::TOO_BUSY, error.to_string()),
        LedgerError::Unavailable(cause) => {
            tracing::debug!(cause, "a request must be sent again");
            Fault::new(result::TOO_BUSY, "the account cannot be reached now; ask again")
        }
        // The cause is in our log; a peer has no use for the names of our files.
        _ => Fault::new(
            if offline { result::OUT_OF_SPACE } else { result::UNABLE_TO_COMPLY },
            "the charge could not be stored",
        ),
    }
}

impl Answerer {
    fn refuse(&self, request: &Message, fault: Fault, responder: Responder, arrived: Arrival) {
        self.answer(request, Err(fault), responder, arrived).into_iter().for_each(Waker::wake);
    }

    /// The answer leaves once the waker has been used.
    fn answer(
        &self,
        request: &Message,
        reply: Result<ClaimReply, Fault>,
        responder: Responder,
        arrived: Arrival,
    ) -> Option<Waker> {
        let (reply, offer) = match reply {
            Ok(ClaimReply::Itemised(offer)) => {
                (Ok(CreditReply::default()), minicbor::to_vec(offer).ok())
            }
            Ok(ClaimReply::Bare(reply)) if reply.refusal == Some(Refusal::NumberUsed) => {
                (Err(request::number_used(request.avps())), None)
            }
            Ok(ClaimReply::Bare(reply)) => (Ok(reply), None),
            Err(fault) => (Err(fault), None),
        };
        let (asked, offline) = (request.avps(), request.header.command == diameter::ACCOUNTING);
        let result = match &reply {
            Ok(reply) if offline => accounting::result_code(reply),
            Ok(reply) => answer::result_code(reply.refusal),
            Err(fault) => fault.result,
        };
        let answer = self.node.answer(request, result, |answer| {
            if offline {
                accounting::echo(asked, answer)
            } else {
                answer::echo(asked, answer)
            }
            match &reply {
                Ok(_) if offline => {}
                Ok(reply) => answer::write(asked, reply, &self.settings, answer),
                Err(fault) => fault.explain(answer),
            }
            offer.iter().for_each(|offer| _ = answer.bytes(avp::ROAMING_OFFER, offer));
        });

        let kind = if offline {
            "accounting"
        } else {
            type_name(asked.u32(avp::CC_REQUEST_TYPE).ok().flatten())
        };
        self.answered.count(kind, result, reply.as_ref().ok().filter(|_| !offline), arrived.at);
        let session = || asked.get(avp::SESSION_ID).and_then(|id| id.text().ok());
        match &reply {
            Ok(_) => tracing::debug!(session = session(), kind, result, "answered"),
            Err(fault) => {
                tracing::debug!(session = session(), kind, fault = fault.to_string(), "refused")
            }
        }
        if result == result::SUCCESS || arrived.delay.is_zero() {
            return responder.queue(answer);
        }
        self.runtime.spawn(async move {
            tokio::time::sleep(arrived.delay).await;
            responder.send(answer);
        });
        None
    }
}
