//! Credit requests: finding the session, recognising duplicates, keeping the result.

use std::time::Duration;

use super::cache::{Cache, Packed, Pending};
use super::editions::{Edition, Editions};
use super::index::{Index, Listing};
use super::keys;
use super::ledger::Ledger;
use super::supervision::Chores;
use crate::aggregator::{self, Context, Outcome, Policy, Record, Session};
use crate::balance::{Overuse, Wallet};
use crate::model::{
    AccountId, Action, CreditReply, CreditRequest, Guest, Identity, Refusal, RequestKind,
    SessionId, Time, limits,
};
use crate::store::{Expiring, Read, Result, Table};

/// How long after a call begins its accounting records are still known for what they are.
const CALL_MEMORY: Duration = Duration::from_secs(2 * 86_400);

pub(super) struct Sessions {
    pub(super) open: Cache<SessionId, Packed<Session>>,
    ended: Cache<SessionId, Expiring<Session>>,
    spilled: Cache<Vec<u8>, Expiring<CreditReply>>,
    /// By account and charging identifier: the session that charges the call.
    calls: Cache<Vec<u8>, Expiring<SessionId>>,
    pub(super) index: Index,
    pub(super) chores: Chores,
    /// Clients could not report while we were down, so nothing times out before this.
    pub(super) grace: Time,
}

impl Sessions {
    pub(super) fn open(store: &dyn Read, editions: &mut Editions, grace: Time) -> Result<Self> {
        let mut index = Index::default();
        let open = Cache::whole_packed(store, Table::Sessions, |session: &Session| {
            index.change(&session.id, Listing::default(), Listing::of(session));
            editions.count_sessions(session.version, 1);
            session.id.clone()
        })?;
        Ok(Self {
            ended: Cache::new(Table::Memory, keys::ENDED_SESSION, 0),
            spilled: Cache::new(Table::Memory, keys::SPILLED_ANSWER, 0),
            calls: Cache::new(Table::Memory, keys::CHARGED_CALL, 0),
            chores: Chores::default(),
            open,
            index,
            grace,
        })
    }

    pub(super) fn running(&self, id: &SessionId) -> Option<Session> {
        self.open.held(id).map(Packed::unpack)
    }

    pub(super) fn caches(&mut self) -> [&mut dyn Pending; 4] {
        [&mut self.open, &mut self.ended, &mut self.spilled, &mut self.calls]
    }

    pub(super) fn first_answer(
        &mut self,
        store: &dyn Read,
        session: &Session,
        number: u32,
        now: Time,
    ) -> Result<Option<CreditReply>> {
        match session.answer(number) {
            None if session.may_have_spilled(number) => Ok(self
                .spilled
                .get(store, &keys::answer(&session.id, number))?
                .and_then(|old| old.at(now))),
            held => Ok(held.cloned()),
        }
    }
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

    pub(super) fn charge(
        &mut self,
        request: &CreditRequest,
        mut session: Session,
        now: Time,
    ) -> Result<CreditReply> {
        let version = session.version_for(request, self.editions.latest());
        let (edition, newest) =
            (self.editions.get(&*self.store, version, now)?, self.latest_edition(now)?);
        let mut wallet = self.payer(request, &session, &edition, now)?;
        if request.kind == RequestKind::Initial
            && !session.has_begun()
            && wallet.as_ref().is_some_and(|wallet| self.has_too_many(&wallet.user.account.id))
        {
            return Ok(CreditReply::refused(Refusal::TooMany));
        }
        let charging_id = request.conditions.charging_id.as_deref().or(session.charging_id());
        let call = wallet
            .as_ref()
            .zip(charging_id)
            .map(|(wallet, id)| keys::under(&wallet.user.account.id, id.as_bytes()));
        if request.offline {
            let charged_by = call
                .as_ref()
                .map(|call| self.sessions.calls.get(&*self.store, call))
                .transpose()?
                .flatten();
            match (&wallet, charged_by.and_then(|by| by.at(now))) {
                (None, _) => return Ok(CreditReply::refused(Refusal::UnknownUser)),
                (_, Some(other)) if other != session.id => return Ok(CreditReply::default()),
                _ => {}
            }
        }

        if let Some(refusal) =
            wallet.as_mut().and_then(|wallet| self.fund(request, &mut session, wallet, now))
        {
            return Ok(CreditReply::refused(refusal));
        }
        let payment = match wallet
            .as_mut()
            .map(|wallet| self.admit_visitor(request, &session, wallet, now))
            .transpose()?
        {
            Some(Err(refusal)) => return Ok(CreditReply::refused(refusal)),
            admitted => admitted.and_then(std::result::Result::ok).flatten(),
        };
        // What is told after the fact cannot be placed among a composite's changes.
        let is_live = !request.offline && request.kind != RequestKind::Event(Action::Refund);
        let mut composites = match &wallet {
            Some(wallet) if is_live => {
                self.composites_of(&session.holder(&wallet.user.account.id))?
            }
            _ => Vec::new(),
        };
        let is_event = matches!(request.kind, RequestKind::Event(_));
        if let Some(usual) = wallet
            .as_mut()
            .filter(|_| !composites.is_empty() && (is_event || session.account.is_none()))
            && let Some(sponsor) =
                aggregator::sponsor_for(request, usual, &composites, &edition.prices)
        {
            *usual = self.wallet(usual.user.account.clone(), Some(&sponsor), &edition, now)?;
            usual.spares_user = true;
            session.sponsored |= !is_event;
        }

        // A request must not fall between the end of a period and the timer that renews it.
        if let Some(wallet) = wallet.as_mut().filter(|wallet| wallet.is_usual()) {
            self.renew(wallet, &newest, now);
        }
        let serial = wallet.as_ref().map(|_| self.next_serial(now)).unwrap_or_default();
        let (listing, was_known) =
            (Listing::of(&session), session.is_open() && session.charging_id().is_some());
        let available = wallet.as_ref().map(|wallet| wallet.payer().available());
        // A component's sponsor is never overdrawn.
        let lenient =
            session.sponsored.then(|| Policy { overuse: Overuse::WriteOff, ..self.policy.clone() });
        let policy = lenient.as_ref().unwrap_or(&self.policy);
        let context = Context { now, policy, version, prices: &edition.prices, serial };
        let outcome =
            aggregator::charge(request, &mut session, wallet.as_mut(), &mut composites, context);

        if let Some(call) =
            call.filter(|_| !was_known && (session.is_open() || outcome.record.is_some()))
        {
            self.sessions.calls.put(
                call,
                Expiring {
                    until: now + CALL_MEMORY.max(self.policy.memory),
                    value: session.id.clone(),
                },
            );
        }
        if request.kind == RequestKind::Event(Action::Debit)
            && wallet.as_ref().is_some_and(|wallet| !wallet.spares_user)
        {
            session.owe(
                outcome.reply.cost.unwrap_or_default()
                    - outcome.record.as_ref().map(|record| record.amount).unwrap_or_default(),
            );
        }
        let redeemed = payment.map(|payment| {
            session.payment = session.is_open().then(|| payment.id.clone());
            let cost = outcome.record.as_ref().map(|record| record.amount).unwrap_or_default();
            (payment, (!session.is_open()).then_some(cost))
        });
        let (id, short) = (session.id.clone(), outcome.short);
        let reply = self.keep_outcome(session, listing, outcome, now);
        if let Some(wallet) = wallet {
            let (payer, freed) =
                (wallet.payer().id.clone(), Some(wallet.payer().available()) > available);
            self.put_wallet(wallet, now);
            self.share_funds(&payer, Some(&id), freed, short, now);
        }
        self.keep_composites(composites, Some(&id), now)?;
        if let Some((payment, cost)) = redeemed {
            self.redeem(payment, cost, now)?;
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

    pub(super) fn session(&mut self, id: &SessionId, now: Time) -> Result<Option<Session>> {
        if let Some(open) = self.sessions.running(id) {
            return Ok(Some(open));
        }
        let ended = self.sessions.ended.get(&*self.store, id)?.and_then(|ended| ended.at(now));
        // Late usage writes the record again, and one that has expired would then count twice.
        if let Some(record) = ended.as_ref().and_then(Session::record_id)
            && self.records.get(&*self.store, &record.to_bytes())?.is_none()
        {
            return Ok(None);
        }
        Ok(ended.filter(|session| self.editions.has(session.version)))
    }

    pub(super) fn wallet_of(
        &mut self,
        session: &Session,
        edition: &Edition,
        now: Time,
    ) -> Result<Option<Wallet>> {
        let Some(account) = &session.account else { return Ok(None) };
        let user = self.known_account(account)?;
        let mut wallet = self.wallet(user, session.sponsor.as_ref(), edition, now)?;
        wallet.spares_user = session.sponsored;
        Ok(Some(wallet))
    }

    /// A session stays with the accounts that it began with; an event says whose it is.
    pub(super) fn payer(
        &mut self,
        request: &CreditRequest,
        session: &Session,
        edition: &Edition,
        now: Time,
    ) -> Result<Option<Wallet>> {
        let is_event = matches!(request.kind, RequestKind::Event(_));
        if request.payment.is_some() && (is_event || !session.has_begun()) {
            let visitors = self.visitors(now)?;
            return self.usual_wallet(visitors, edition, now).map(Some);
        }
        let names_its_own = is_event && !request.identities.is_empty();
        if session.account.is_some() && !names_its_own {
            return self.wallet_of(session, edition, now);
        }
        let partner = request.guest.as_ref().map(|guest| AccountId::of_partner(&guest.realm));
        let Some(account) = self.account_named(&request.identities)?.or(partner) else {
            return Ok(None);
        };
        let user = self.known_account(&account)?;
        self.usual_wallet(user, edition, now).map(Some)
    }

    /// The account of the first identity that has one.
    pub(super) fn account_named(&mut self, identities: &[Identity]) -> Result<Option<AccountId>> {
        for identity in identities {
            if let Some(account) = self.identities.get(&*self.store, identity)? {
                return Ok(Some(account));
            }
        }
        Ok(None)
    }

    /// A partner's account stands for all of its users, so it has no limit.
    fn has_too_many(&self, user: &AccountId) -> bool {
        user.partner().is_none() && self.sessions.index.count_of(user) >= self.policy.max_sessions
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

    /// Stores a session that had this `listing` before it changed.
    pub(super) fn keep(
        &mut self,
        mut session: Session,
        listing: Listing,
        mut record: Option<Record>,
        now: Time,
    ) {
        self.bill(&mut session, record.as_mut(), now);
        let (id, new, was_open) =
            (session.id.clone(), Listing::of(&session), listing.version.is_some());
        for (version, change) in [(listing.version, -1), (new.version, 1)] {
            version.into_iter().for_each(|version| self.editions.count_sessions(version, change));
        }
        self.sessions.index.change(&id, listing, new);
        record.into_iter().for_each(|record| self.put_record(record));
        if session.is_open() {
            return self.sessions.open.put(id, Packed::new(&session));
        }
        if was_open {
            self.sessions.open.delete(id.clone());
        }
        self.sessions.ended.put(id, self.for_a_while(session, now));
    }
}
