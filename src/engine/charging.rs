//! The way of a credit request: recognising a duplicate, running the core, keeping the result.

use std::time::Duration;

use super::index::Listing;
use super::keys;
use super::ledger::Ledger;
use crate::aggregator::{self, Context, Outcome, Policy, Record, Session};
use crate::balance::{Overuse, Wallet};
use crate::model::{Action, CreditReply, CreditRequest, Guest, Refusal, RequestKind, Time, limits};
use crate::store::{Expiring, Result};

/// How long after a call begins its accounting records are still known for what they are.
const CALL_MEMORY: Duration = Duration::from_secs(2 * 86_400);

/// Under what a user's call is remembered, if it has a charging identifier.
fn call_key(request: &CreditRequest, session: &Session, wallet: &Wallet) -> Option<Vec<u8>> {
    let id = request.conditions.charging_id.as_deref().or(session.charging_id())?;
    Some(keys::under(&wallet.user.account.id, id.as_bytes()))
}

impl Ledger {
    pub(super) fn credit(&mut self, request: &CreditRequest, now: Time) -> Result<CreditReply> {
        self.notice_restart(request.origin.as_ref(), now)?;
        if let Some(claim) = request.claim {
            return self.claim(request, claim, now);
        }
        if let Some(order) = &request.order {
            return self.order_by_request(request, order, now);
        }
        let latest = self.editions.latest();
        let Some(session) =
            self.session(&request.session, now)?.or_else(|| Session::begin(request, latest, now))
        else {
            return Ok(CreditReply::refused(Refusal::UnknownSession));
        };
        if let Some(first) =
            self.sessions.first_answer(&*self.store, &session, request.number, now)?
        {
            self.tally.duplicates += 1;
            return Ok(first);
        }
        if request.kind == RequestKind::Initial
            && self.sessions.index.len() >= limits::OPEN_SESSIONS
        {
            return Ok(CreditReply::refused(Refusal::TooMany));
        }
        let names_debit =
            request.refund_of.or(session.debit).is_some() || self.policy.named_refunds_only;
        if request.kind == RequestKind::Event(Action::Refund) && names_debit {
            self.refund(request, session, now)
        } else {
            self.charge(request, session, now)
        }
    }

    /// The reply to a request that is not to reach the core.
    fn screen(
        &mut self,
        request: &CreditRequest,
        session: &mut Session,
        wallet: &mut Wallet,
        now: Time,
    ) -> Result<Option<CreditReply>> {
        // A partner's account stands for all of its users, so it has no limit.
        let user = &wallet.user.account.id;
        if request.kind == RequestKind::Initial
            && !session.has_begun()
            && user.partner().is_none()
            && self.sessions.index.count_of(user) >= self.policy.max_sessions
        {
            return Ok(Some(CreditReply::refused(Refusal::TooMany)));
        }
        if request.offline
            && let Some(call) = call_key(request, session, wallet)
        {
            let charged_by =
                self.sessions.calls.get(&*self.store, &call)?.and_then(|by| by.at(now));
            if charged_by.is_some_and(|other| other != session.id) {
                return Ok(Some(CreditReply::default()));
            }
        }
        Ok(self.fund(request, session, wallet, now).map(CreditReply::refused))
    }

    pub(super) fn charge(
        &mut self,
        request: &CreditRequest,
        mut session: Session,
        now: Time,
    ) -> Result<CreditReply> {
        let version = session.version_for(request, self.editions.latest());
        let (edition, newest) =
            (self.editions.get(&*self.store, version, now)?, self.latest_edition(now)?);
        let Some(mut wallet) = self.payer(request, &session, &edition, now)? else {
            if request.offline {
                return Ok(CreditReply::refused(Refusal::UnknownUser));
            }
            let context = Context {
                now,
                policy: &self.policy,
                version,
                prices: &edition.prices,
                serial: Default::default(),
            };
            let (listing, outcome) = (
                Listing::of(&session),
                aggregator::charge(request, &mut session, None, &mut [], context),
            );
            return Ok(self.keep_outcome(session, listing, outcome, now));
        };
        if let Some(reply) = self.screen(request, &mut session, &mut wallet, now)? {
            return Ok(reply);
        }
        let payment = match self.admit_visitor(request, &session, &mut wallet, now)? {
            Ok(payment) => payment,
            Err(refusal) => return Ok(CreditReply::refused(refusal)),
        };
        let mut composites =
            self.enter_composites(request, &mut session, &mut wallet, &edition, now)?;
        // A request must not fall between the end of a period and the timer that renews it.
        if wallet.is_usual() {
            self.renew(&mut wallet, &newest, now);
        }

        let (serial, listing, available) =
            (self.next_serial(now), Listing::of(&session), wallet.payer().available());
        let new_call = call_key(request, &session, &wallet)
            .filter(|_| !(session.is_open() && session.charging_id().is_some()));
        // A component's sponsor is never overdrawn.
        let lenient =
            session.sponsored.then(|| Policy { overuse: Overuse::WriteOff, ..self.policy.clone() });
        let context = Context {
            now,
            policy: lenient.as_ref().unwrap_or(&self.policy),
            version,
            prices: &edition.prices,
            serial,
        };
        let outcome =
            aggregator::charge(request, &mut session, Some(&mut wallet), &mut composites, context);

        let (id, is_open, short) = (session.id.clone(), session.is_open(), outcome.short);
        let recorded = outcome.record.as_ref().map(|record| record.amount);
        if let Some(call) = new_call.filter(|_| is_open || recorded.is_some()) {
            self.sessions.calls.put(
                call,
                Expiring { until: now + CALL_MEMORY.max(self.policy.memory), value: id.clone() },
            );
        }
        if request.kind == RequestKind::Event(Action::Debit) && !wallet.spares_user {
            session.owe(outcome.reply.cost.unwrap_or_default() - recorded.unwrap_or_default());
        }
        if let Some(payment) = &payment {
            session.payment = is_open.then(|| payment.id.clone());
        }
        let reply = self.keep_outcome(session, listing, outcome, now);
        let (payer, freed) = (wallet.payer().id.clone(), wallet.payer().available() > available);
        self.put_wallet(wallet, now);
        self.share_funds(&payer, Some(&id), freed, short, now);
        self.keep_composites(composites, Some(&id), now)?;
        if let Some(payment) = payment {
            self.redeem(payment, (!is_open).then(|| recorded.unwrap_or_default()), now)?;
        }
        Ok(reply)
    }

    fn refund(
        &mut self,
        request: &CreditRequest,
        mut session: Session,
        now: Time,
    ) -> Result<CreditReply> {
        let (version, edition) = (self.editions.latest(), self.latest_edition(now)?);
        let named =
            self.payer(request, &session, &edition, now)?.map(|wallet| wallet.user.account.id);
        let debit = request
            .refund_of
            .or(session.debit)
            .map(|id| self.records.get(&*self.store, &id.to_bytes()))
            .transpose()?
            .flatten();
        let is_theirs = |debit: &Record| {
            named.as_ref() == Some(&debit.account)
                && debit.guest.as_ref().is_none_or(|guest| request.identities.contains(guest))
        };
        // A visitor's money has gone through an assertion, and cannot go back that way.
        let debit = debit.filter(|debit| !debit.account.is_visitors());
        let mut debit =
            match debit.filter(|debit| request.identities.is_empty() || is_theirs(debit)) {
                Some(debit) => {
                    let user = self.known_account(&debit.account)?;
                    Some((
                        self.wallet(
                            user,
                            (debit.payer != debit.account).then_some(&debit.payer),
                            &edition,
                            now,
                        )?,
                        debit,
                    ))
                }
                None => None,
            };
        let serial = debit.as_ref().map(|_| self.next_serial(now)).unwrap_or_default();
        let (listing, context) = (
            Listing::of(&session),
            Context { now, policy: &self.policy, version, prices: &edition.prices, serial },
        );
        let outcome = aggregator::refund(
            request,
            &mut session,
            debit.as_mut().map(|(wallet, debit)| (debit, wallet)),
            context,
        );

        if let Some((wallet, debit)) = debit.filter(|_| outcome.record.is_some()) {
            session.guest = debit
                .guest
                .clone()
                .zip(debit.account.partner())
                .map(|(user, realm)| Guest { realm: realm.into(), user, online: false });
            self.share_funds(&debit.payer, None, true, false, now);
            self.put_record(debit);
            self.put_wallet(wallet, now);
        }
        Ok(self.keep_outcome(session, listing, outcome, now))
    }

    fn keep_outcome(
        &mut self,
        session: Session,
        listing: Listing,
        outcome: Outcome,
        now: Time,
    ) -> CreditReply {
        self.tally.disputes += outcome.disputes;
        if let Some(old) = outcome.spilled {
            self.sessions
                .spilled
                .put(keys::answer(&session.id, old.number), self.for_a_while(old.reply, now));
        }
        self.keep(session, listing, outcome.record, now);
        outcome.reply
    }
}
