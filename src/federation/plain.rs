//! Homes that run another charging server: plain Credit-Control, with CC-Money (RFC 8506).
//!
//! Such a home adds up what it is told, so each amount is in one request alone. That is repeated
//! as it is until it has an answer. Where it stays unknown whether the home has had it, it counts
//! as had: nobody is debited twice by a request of ours that is no repeat.

use std::sync::PoisonError;
use std::time::Duration;

use super::homes::{LEAST, bare_reply, needed, refused};
use super::wire::{self, Reply};
use super::{BACKLOG, Federation, LINK, Partner};
use crate::aggregator::Claim;
use crate::balance::{HomeReply, Offer};
use crate::diameter::{self, Builder, avp, credit, result};
use crate::ledger::{Reader, Result, Side, Topic, commands};
use crate::model::{Amount, Refusal, Reserved};

/// The pause before a record that has no answer is sent again.
const RETRY: Duration = Duration::from_secs(1);
const TRIES_TO_A_WARNING: u32 = 60;
/// Records that are under way at once.
const AT_ONCE: u64 = 64;

#[derive(Clone, Copy)]
struct Request<'a> {
    claim: &'a Claim,
    kind: u32,
    number: u32,
    /// For an event, a negative amount is a refund.
    asked: Option<Amount>,
    used: Option<Amount>,
    /// It may have been sent before.
    is_repeat: bool,
}

enum Outcome {
    Answered(Reply),
    /// It was not sent, or the home has said that it cannot take it now.
    NotTaken,
    Unanswered,
}

impl<'a> Request<'a> {
    fn update(claim: &'a Claim, (number, used): (u32, Amount)) -> Self {
        let (kind, is_repeat) = (credit::UPDATE, number < claim.number);
        Self { claim, kind, number, asked: None, used: Some(used), is_repeat }
    }

    fn session(&self) -> String {
        format!("{}{}", self.claim.id, if self.kind == credit::EVENT { ";event" } else { "" })
    }

    fn write(&self, federation: &Federation, partner: &Partner, context: &str) -> Builder {
        let names = (&*self.session(), self.kind, self.number);
        let mut request = wire::head(&federation.node, self.claim, names, context);
        match self.kind {
            credit::EVENT if self.asked < Some(Amount::ZERO) => {
                request.u32(avp::REQUESTED_ACTION, credit::REFUND_ACCOUNT)
            }
            credit::EVENT => request.u32(avp::REQUESTED_ACTION, credit::DIRECT_DEBITING),
            credit::TERMINATION => request.u32(avp::TERMINATION_CAUSE, credit::DIAMETER_LOGOUT),
            _ => &mut request,
        };
        let amounts =
            [(avp::REQUESTED_SERVICE_UNIT, self.asked), (avp::USED_SERVICE_UNIT, self.used)];
        for (units, amount) in amounts.into_iter().filter_map(|(own, is)| Some((own, is?))) {
            wire::write_money(&mut request, units, (amount.max(-amount), partner.currency));
        }
        if self.is_repeat {
            request.retransmitted();
        }
        request
    }

    /// Whether the home may have its report. It debits even one that it refuses (RFC 8506, 7),
    /// unless it lacks the session, and that may be because it has had the request before.
    fn is_taken_with(&self, result: u32) -> bool {
        self.is_repeat || result != result::UNKNOWN_SESSION_ID
    }

    /// Nothing is reconciled with such a home, so the log is all that tells of a doubt.
    fn check(&self, result: u32) {
        let amount = self.used.or(self.asked).unwrap_or_default();
        let is_usual = self.kind == credit::UPDATE && result == result::CREDIT_LIMIT_REACHED;
        if result != result::SUCCESS && !is_usual && !amount.is_zero() {
            let (realm, id, is_repeat) = (&self.claim.realm, self.session(), self.is_repeat);
            tracing::warn!(realm, id, %amount, result, is_repeat, "a partner has refused a report, and still owes it");
        }
    }
}

impl Federation {
    async fn send_plainly(&self, partner: &Partner, request: Request<'_>) -> Outcome {
        let Some((plain, link)) = partner.plain.as_ref().zip(partner.plain_link()) else {
            return Outcome::NotTaken;
        };
        let unanswered = || plain.unanswered.lock().unwrap_or_else(PoisonError::into_inner);
        let (key, mut message) =
            ((request.session(), request.number), request.write(self, partner, &plain.context));
        if request.used.is_some() || request.kind == credit::EVENT {
            message.identify(*unanswered().entry(key.clone()).or_insert_with(diameter::identifier));
        }
        let answer = link.request(message, self.patience).await.ok();
        let reply = answer.and_then(|answer| Reply::read(&answer, partner.currency).ok());
        let outcome = match reply {
            None => return Outcome::Unanswered,
            Some(Reply { result: 3000..4000 | result::OUT_OF_SPACE, .. }) => Outcome::NotTaken,
            Some(reply) => Outcome::Answered(reply),
        };
        if !(request.is_repeat && matches!(outcome, Outcome::NotTaken)) {
            unanswered().remove(&key);
        }
        outcome
    }

    /// Gives the answer and what the home has taken, once the ledger knows that.
    async fn ask_once(&self, partner: &Partner, request: Request<'_>) -> Option<(Reply, Amount)> {
        let reply = match self.send_plainly(partner, request).await {
            Outcome::Answered(reply) => Some(reply),
            Outcome::NotTaken if !request.is_repeat => None,
            _ => return None,
        };
        let said = reply.as_ref().map(|reply| reply.result);
        let taken = said.filter(|said| request.used.is_some() && request.is_taken_with(*said));
        let (is_taken, knows) = (taken.is_some(), said != Some(result::UNKNOWN_SESSION_ID));
        taken.into_iter().for_each(|said| request.check(said));
        if request.used.is_some() || !knows {
            let (realm, id) = (request.claim.realm.clone(), request.claim.id.clone());
            let note = commands::home_answered(realm, id, request.number, is_taken, knows);
            self.engine.run(note).await.ok()?;
        }
        Some((reply?, request.used.filter(|_| is_taken).unwrap_or_default()))
    }

    pub(super) async fn ask_plainly(&self, partner: &Partner, claim: &Claim) -> Option<HomeReply> {
        let (mut told, mut used) = (claim.told.taken, None);
        match claim.told.pending.map(|report| Request::update(claim, report)) {
            Some(old) if old.is_repeat => told += self.ask_once(partner, old).await?.1,
            new => used = new.and_then(|own| own.used),
        }
        let wanted = claim.total + claim.asked - told - used.unwrap_or_default();
        let (number, asked) = (claim.number, Some(wanted.max(LEAST)));
        let kind = if number == 0 { credit::INITIAL } else { credit::UPDATE };
        let request = Request { claim, kind, number, asked, used, is_repeat: false };
        let (reply, taken) = self.ask_once(partner, request).await?;

        let is_cut = reply.result == result::SUCCESS && reply.granted < wanted;
        let granted = told + taken + reply.granted - claim.total;
        let reply = Reply { granted, ..reply };
        Some(match (bare_reply(claim, &reply), reply.result) {
            (HomeReply::Offer(offer), _) => HomeReply::Offer(Offer {
                budget: if reply.is_final { offer.budget.min(needed(claim)) } else { offer.budget },
                renews: is_cut && !reply.is_final,
                expires: true,
                ..offer
            }),
            // It will not pay for this, and nothing is delivered that nobody holds the money for.
            (
                _,
                result::CREDIT_CONTROL_NOT_APPLICABLE
                | result::AUTHORIZATION_REJECTED
                | result::RATING_FAILED,
            ) => refused(claim, Refusal::Suspended),
            (other, _) => other,
        })
    }

    /// Repeats a request until it has an answer, and says whether the home may have taken it.
    async fn insist(&self, partner: &Partner, mut request: Request<'_>) -> bool {
        let mut tries = 0_u32;
        loop {
            match self.send_plainly(partner, request).await {
                Outcome::Answered(Reply { result, .. }) => {
                    let is_taken = request.kind == credit::EVENT || request.is_taken_with(result);
                    if is_taken {
                        request.check(result);
                    }
                    return is_taken;
                }
                Outcome::Unanswered => request.is_repeat = true,
                Outcome::NotTaken => {}
            }
            tries = tries.wrapping_add(1);
            if tries % TRIES_TO_A_WARNING == 3 && partner.is_connected() {
                let (realm, id) = (&partner.realm, request.session());
                tracing::warn!(
                    realm,
                    id,
                    "a partner does not take a report; later ones wait for it"
                );
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Ends a session, and debits what the home has no session for.
    async fn report_plainly(&self, partner: &Partner, claim: &Claim, is_repeat: bool) {
        if Reserved::of(&claim.user).is_some() {
            return;
        }
        let mut rest = claim.total - claim.told.taken;
        if let Some((number, amount)) = claim.told.pending {
            self.insist(partner, Request::update(claim, (number, amount))).await;
            rest -= amount;
        }
        let (kind, number, used) = (credit::TERMINATION, claim.number, rest.at_least_zero());
        let end = Request { claim, kind, number, asked: None, used: Some(used), is_repeat };
        if claim.told.may_be_open && self.insist(partner, end).await {
            rest -= used;
        }
        if !rest.is_zero() {
            let (kind, asked) = (credit::EVENT, Some(rest));
            self.insist(partner, Request { kind, number: 0, asked, used: None, ..end }).await;
        }
    }

    /// Says whether there were any.
    async fn report_some(&self, partner: &Partner) -> Result<bool> {
        let read = |reader: Reader, realm: &str| {
            let books = reader.partner(realm)?;
            let (after, last) = (books.delivered, books.delivered + AT_ONCE);
            Ok((reader.entries(realm, Side::Guests, after, last)?, books))
        };
        let (entries, books) = self.read(partner, read).await?;
        if entries.is_empty() || !partner.is_connected() {
            return Ok(false);
        }
        let last = books.delivered + entries.len() as u64;
        self.engine.run(commands::partner_may_have(partner.realm.clone(), last)).await?;
        let claims: Vec<_> = entries.into_iter().map(|own| own.claim(&books)).collect();
        let reports = claims
            .iter()
            .map(|claim| self.report_plainly(partner, claim, claim.sequence <= Some(books.sent)));
        futures_util::future::join_all(reports).await;
        self.engine.run(commands::partner_has(partner.realm.clone(), last, 0)).await.map(|()| true)
    }

    /// Delivers a partner's records for as long as it is polled.
    pub(super) async fn deliver_plainly(&self, partner: &Partner) {
        let deliver = async {
            let mut written = self.engine.wakes(Topic::PartnerRecords);
            loop {
                if !self.report_some(partner).await.unwrap_or(false) {
                    let _ = tokio::time::timeout(RETRY, written.changed()).await;
                }
            }
        };
        let watch = async {
            loop {
                self.gauge(LINK, partner, partner.is_connected().into());
                if let Ok(books) = self.read(partner, |reader, realm| reader.partner(realm)).await {
                    self.gauge(BACKLOG, partner, books.written.guests - books.delivered);
                }
                tokio::time::sleep(RETRY).await;
            }
        };
        futures_util::future::join::<_, _>(deliver, watch).await.0
    }
}
