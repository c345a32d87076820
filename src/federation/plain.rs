//! Homes that run another charging server: plain Credit-Control, with CC-Money (RFC 8506).
//!
//! Such a home adds up what it is told, so each amount is in one request alone. That is repeated
//! as it is until it has an answer. Where it stays unknown whether the home has had it, it counts
//! as had: nobody is debited twice by a request of ours that is no repeat.

use std::sync::PoisonError;
use std::time::Duration;

use super::homes::{bare_reply, refused};
use super::wire::{self, Reply};
use super::{BACKLOG, Federation, LINK, Partner};
use crate::aggregator::Claim;
use crate::balance::{HomeReply, Offer};
use crate::diameter::{self, Builder, avp, credit, result};
use crate::ledger::{Reader, Result, Side, Topic, commands};
use crate::model::{Amount, Refusal, Reserved};

/// The pause before a record that has no answer is sent again.
const RETRY: Duration = Duration::from_secs(1);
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

    /// Whether the home has its report, by that answer. A repeat may be refused because it is one.
    fn is_taken_by(&self, reply: &Reply) -> bool {
        use result::{CREDIT_LIMIT_REACHED, END_USER_SERVICE_DENIED, SUCCESS};
        self.is_repeat
            || [SUCCESS, CREDIT_LIMIT_REACHED, END_USER_SERVICE_DENIED].contains(&reply.result)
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
        let is_taken = reply.as_ref().is_some_and(|reply| request.is_taken_by(reply));
        if request.used.is_some() {
            let Claim { realm, id, .. } = request.claim;
            let note = commands::home_answered(realm.clone(), id.clone(), request.number, is_taken);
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
        let (number, asked) = (claim.number, Some(wanted.max(Amount::unbounded(1))));
        let kind = if number == 0 { credit::INITIAL } else { credit::UPDATE };
        let request = Request { claim, kind, number, asked, used, is_repeat: false };
        let (reply, taken) = self.ask_once(partner, request).await?;

        let is_cut = reply.result == result::SUCCESS && reply.granted < wanted;
        let granted = told + taken + reply.granted - claim.total;
        let reply = Reply { granted, offer: None, ..reply };
        let lines = claim.itemised.iter().flat_map(|itemised| &itemised.lines);
        let needed: Amount = lines.map(|line| (line.total + line.hold.cost()).list).sum();
        Some(match (bare_reply(claim, &reply), reply.result) {
            (HomeReply::Offer(offer), _) => HomeReply::Offer(Offer {
                budget: if reply.is_final { offer.budget.min(needed) } else { offer.budget },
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

    /// Repeats a request until it has an answer. Also says whether the home may have had it before.
    async fn insist(&self, partner: &Partner, mut request: Request<'_>) -> (u32, bool) {
        loop {
            match self.send_plainly(partner, request).await {
                Outcome::Answered(reply) => return (reply.result, request.is_repeat),
                Outcome::Unanswered => request.is_repeat = true,
                Outcome::NotTaken => {}
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Ends a session, and debits what the home no longer has a session for.
    async fn report_plainly(&self, partner: &Partner, claim: &Claim, is_repeat: bool) {
        if Reserved::of(&claim.user).is_some() {
            return;
        }
        let check = |amount: Amount, (said, was_repeat): (u32, bool)| {
            if said != result::SUCCESS && !amount.is_zero() {
                let (realm, id) = (&partner.realm, claim.id.to_string());
                let what = if was_repeat { "may not have had" } else { "has refused" };
                tracing::warn!(realm, id, %amount, result = said, "a partner {what} a report, and still owes it");
            }
        };
        let mut rest = claim.total - claim.told.taken;
        if let Some((number, amount)) = claim.told.pending {
            check(amount, self.insist(partner, Request::update(claim, (number, amount))).await);
            rest -= amount;
        }
        let (kind, number, used) = (credit::TERMINATION, claim.number, Some(rest.at_least_zero()));
        let end = Request { claim, kind, number, asked: None, used, is_repeat };
        let mut is_owed = rest < Amount::ZERO;
        if claim.total >= Amount::ZERO {
            match self.insist(partner, end).await {
                (result::UNKNOWN_SESSION_ID, false) => is_owed = !rest.is_zero(),
                said => check(rest.at_least_zero(), said),
            }
        }
        if is_owed {
            let (kind, asked) = (credit::EVENT, Some(rest));
            let event = Request { kind, number: 0, asked, used: None, ..end };
            check(rest, self.insist(partner, event).await);
        }
    }

    /// Says whether there were any. Those up to `doubtful` may have been sent before our start.
    async fn report_some(&self, partner: &Partner, doubtful: &mut Option<u64>) -> Result<bool> {
        let read = |reader: Reader, realm: &str| {
            let books = reader.partner(realm)?;
            let (after, last) = (books.delivered, books.delivered + AT_ONCE);
            Ok((reader.entries(realm, Side::Guests, after, last)?, books))
        };
        let (entries, books) = self.read(partner, read).await?;
        let last = books.delivered + entries.len() as u64;
        let before = doubtful.replace(last).unwrap_or(last);
        let claims: Vec<_> = entries.into_iter().map(|own| own.claim(&books)).collect();
        let reports = claims
            .iter()
            .map(|claim| self.report_plainly(partner, claim, claim.sequence <= Some(before)));
        futures_util::future::join_all(reports).await;
        if !claims.is_empty() {
            self.engine.run(commands::partner_has(partner.realm.clone(), last, 0)).await?;
        }
        Ok(!claims.is_empty())
    }

    /// Delivers a partner's records for as long as it is polled.
    pub(super) async fn deliver_plainly(&self, partner: &Partner) {
        let deliver = async {
            let (mut written, mut doubtful) = (self.engine.wakes(Topic::PartnerRecords), None);
            loop {
                if !self.report_some(partner, &mut doubtful).await.unwrap_or(false) {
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
