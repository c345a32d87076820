//! The way of a credit request: recognising a duplicate, running the core, keeping the result.
//!
//! A run either gives its answer, or gives up with a claim for a roamer's home. Then it has stored
//! nothing but the link with that home, and is run again with the reply.

use super::base::Base;
use super::catalogs::Pricing;
use super::error::{LedgerError, Result};
use super::inbound::{self, Stay, Written};
use super::index::Listing;
use super::partners::Entry;
use super::payments::{Stage, paid};
use super::receipts::{Receipt, key_reused};
use super::services::Keyed;
use super::state::State;
use super::{calls, identify, keys, refunds};
use crate::aggregator::emergency::{self, Urgency};
use crate::aggregator::{
    self, About, Claim, Closing, Context, Debits, Holdings, Outcome, Refused, Session, Subscriber,
};
use crate::balance::{Home, NeedsFunds, Replies};
use crate::model::{
    AccountId, Action, Amount, Cost, CreditReply, CreditRequest, Fingerprint, Refusal, RequestKind,
    Reserved, Serial, SessionId, Time, limits,
};
use crate::store;

/// A request, with what its subscriber's home has said since it came.
pub(super) struct Attempt {
    pub(super) request: CreditRequest,
    pub(super) key: Option<Keyed>,
    pub(super) arrived: Time,
    pub(super) replies: Replies,
    /// It has been run, and has had to wait.
    pub(super) has_waited: bool,
}

impl Attempt {
    pub(super) fn new(request: CreditRequest, key: Option<Keyed>, arrived: Time) -> Self {
        Self { request, key, arrived, replies: Replies::default(), has_waited: false }
    }

    /// Whether running totals tell its repeats, so that no answer or number need be remembered.
    fn is_tallied(&self) -> bool {
        self.request.report.is_some() && self.request.number > 0
    }

    fn context<'a>(&self, base: &'a Base, pricing: &'a Pricing) -> Context<'a> {
        Context { arrived: self.arrived, ..base.context(pricing) }
    }
}

pub(super) enum Step {
    Answer(CreditReply),
    /// The request is to be run again once the home has replied to the claim.
    Ask(Claim, NeedsFunds),
    /// It is done, but the answer waits until the home has heard.
    Tell(Claim, CreditReply),
    Deliver(Written, CreditReply),
}

impl Step {
    fn reply(&self) -> Option<&CreditReply> {
        match self {
            Self::Answer(reply) | Self::Tell(_, reply) | Self::Deliver(_, reply) => Some(reply),
            Self::Ask(..) => None,
        }
    }
}

fn refused(refusal: Refusal) -> Step {
    Step::Answer(CreditReply::refused(refusal))
}

/// Under what the link of a request is kept. Events have their own, beside their session's.
pub(super) fn link_key(request: &CreditRequest) -> SessionId {
    match request.kind {
        RequestKind::Event(_) => request.session.of_events(),
        _ => request.session.clone(),
    }
}

pub(super) fn credit(state: &mut State, attempt: &mut Attempt) -> Result<Step> {
    let receipt = attempt
        .key
        .as_ref()
        .map(|keyed| (keys::of_service(&keyed.service, keyed.key.as_bytes()), keyed));
    if let Some((key, keyed)) = &receipt {
        match state.base.receipt(key)? {
            Some(Receipt::Credit(digest, first)) if digest == keyed.digest => {
                return Ok(Step::Answer(first));
            }
            Some(_) => return Err(key_reused(&keyed.key)),
            None => {}
        }
    }
    let (request, latest) = (&mut attempt.request, state.base.catalogs.latest());
    let known = state.sessions.find(&mut state.base, &request.session)?;
    let Some(counted) =
        state.tallies.count(&state.base, (request, attempt.arrived), known.as_deref())?
    else {
        state.base.counts.duplicates += 1;
        return Ok(Step::Answer(CreditReply::default()));
    };
    // The key takes the place of the request's number.
    if let Some(session) = known.as_ref().filter(|_| receipt.is_some()) {
        if request.kind == RequestKind::Initial && session.has_begun() {
            return Err(LedgerError::Conflict(format!(
                "the session {:?} has been started already",
                request.session.to_string()
            )));
        }
        request.number = session.answers.next_number();
        // A request that is run again has its time already.
        if matches!(request.kind, RequestKind::Update | RequestKind::Termination)
            && !attempt.has_waited
        {
            session.count_time(request, attempt.arrived)?;
        }
    }
    let session = match known {
        Some(known) => Some(known),
        None => begin(state, request, latest, attempt.arrived)?,
    };
    let step = match session {
        Some(session) => once(state, attempt, session)?,
        None => refused(Refusal::UnknownSession),
    };
    if let Some(reply) = step.reply() {
        state.tallies.keep(&state.base, counted, reply);
    }
    if let Some(((key, keyed), reply)) = receipt.zip(step.reply()) {
        state.base.put_receipt(key, Receipt::Credit(keyed.digest.clone(), reply.clone()));
    }
    Ok(step)
}

/// An emergency session may begin with any request. So may a sub-session while its session goes on,
/// and it need name nobody.
fn begin(
    state: &mut State,
    request: &CreditRequest,
    version: u64,
    now: Time,
) -> store::Result<Option<Box<Session>>> {
    let unstarted =
        || Session::new(request.session.clone(), Some(version), request.at.unwrap_or(now), now);
    let parent = request.parent.as_ref().map(|id| state.sessions.find(&mut state.base, id));
    let Some(parent) =
        parent.transpose()?.flatten().filter(|own| own.is_open() || !own.has_begun())
    else {
        let unseen = || request.emergency.as_deref().map(|own| unstarted().under(own.clone()));
        return Ok(Session::begin(request, version, now).or_else(unseen).map(Box::new));
    };
    let mut session = Session::begin(request, version, now).unwrap_or_else(unstarted);
    session.follow(*parent);
    Ok(Some(session.into()))
}

/// Refuses a request that reaches no account, and notes that.
fn turn_away(state: &mut State, attempt: &Attempt, session: &Session, refusal: Refusal) -> Step {
    let reply = CreditReply::refused(refusal);
    state.refusals.note(Refused::of(
        &attempt.request,
        (&reply, None),
        session,
        None,
        attempt.arrived,
    ));
    Step::Answer(reply)
}

fn once(state: &mut State, attempt: &Attempt, session: Box<Session>) -> Result<Step> {
    let request = &attempt.request;
    if let Some(mut first) = state.sessions.first_answer(&state.base, &session, request.number)? {
        if first.fingerprint.take().is_some_and(|first| !first.fits(request)) {
            return Ok(refused(Refusal::NumberUsed));
        }
        state.base.counts.duplicates += 1;
        return Ok(Step::Answer(first));
    }
    if request.ticket_until.is_some_and(|until| until <= attempt.arrived) {
        return Ok(turn_away(state, attempt, &session, Refusal::NoTicket));
    }
    // A stop record whose start has been refused would say nothing of the call's length.
    let begins = request.kind == RequestKind::Initial || (request.offline && !session.has_begun());
    if begins && state.sessions.index.len() >= limits::OPEN_SESSIONS {
        return Ok(turn_away(state, attempt, &session, Refusal::TooMany));
    }
    let (is_event, is_refund) = (
        matches!(request.kind, RequestKind::Event(_)),
        request.kind == RequestKind::Event(Action::Refund),
    );
    let debit = if is_refund { refunds::debit(&mut state.base, request, &session)? } else { None };
    let subscriber =
        match (identify::subscriber(state, (request, attempt.arrived), &session)?, debit) {
            (named, Some(debit)) => {
                refunds::subscriber(state, request, debit, named.unwrap_or_default())?
            }
            (Err(_), None) if is_refund => return Ok(refused(Refusal::NotRefundable)),
            (Err(refusal), None) => return Ok(turn_away(state, attempt, &session, refusal)),
            (Ok(named), None) => named,
        };
    let is_stranger = attempt.replies.refusal() == Some(Refusal::UnknownUser)
        && (is_event || !session.has_begun());
    let version = identify::version(state, request, &session, subscriber.as_ref())?;
    let pricing = state.base.pricing(Some(version))?;
    let urgency = emergency::urgency(request, &session, pricing.prices());
    let run = Run {
        state,
        attempt,
        pricing: &pricing,
        listing: Listing::of(&session),
        session,
        is_event,
        debit,
    };
    Ok(match subscriber.filter(|_| !is_stranger) {
        subscriber if urgency == Urgency::All => run.serve_emergency(subscriber),
        None if urgency == Urgency::Some => run.serve_emergency(None),
        Some(subscriber) => run.charge(subscriber),
        None if request.kind == RequestKind::Event(Action::PriceEnquiry)
            && request.identities.is_empty() =>
        {
            run.charge(Subscriber::Account(AccountId::nobody()))
        }
        None => run.refuse_unknown(),
    }?)
}

struct Run<'a> {
    state: &'a mut State,
    attempt: &'a Attempt,
    pricing: &'a Pricing,
    session: Box<Session>,
    listing: Listing,
    is_event: bool,
    /// The one that a refund names.
    debit: Option<Serial>,
}

impl<'a> Run<'a> {
    /// Stores the session with its answer.
    fn answer(mut self, reply: CreditReply) -> store::Result<CreditReply> {
        let (request, State { base, sessions, .. }) = (&self.attempt.request, &mut *self.state);
        let allowance = self.session.track(request, &reply, (self.attempt.arrived, &base.policy));
        let reply = CreditReply { multiple: request.multiple, allowance, ..reply };
        if !self.attempt.is_tallied() {
            let remembered =
                CreditReply { fingerprint: Some(Fingerprint::of(request)), ..reply.clone() };
            sessions.remember(base, &mut self.session, request.number, remembered);
        }
        if let Some(parent) = request.parent.as_ref().filter(|_| !self.is_event) {
            sessions.tell_parent(base, parent, &self.session)?;
        }
        let ends_more =
            request.kind == RequestKind::Termination && self.session.client.has_sub_sessions;
        let owner = self.session.subscriber.as_ref().filter(|_| ends_more).map(Subscriber::id);
        sessions.keep(base, self.session, self.listing);
        if let Some(owner) = owner {
            let first = request.session.of_sub_sessions();
            let all = sessions.index.of_account_after(&owner, Some(first.clone()));
            let all: Vec<_> =
                all.take_while(|id| id.as_ref().starts_with(first.as_ref())).cloned().collect();
            all.iter().try_for_each(|id| abandon(self.state, id, Closing::WithParent))?;
        }
        Ok(reply)
    }

    fn note(&mut self, outcome: &Outcome, holdings: Option<&Holdings<'_>>) {
        let (said, Attempt { request, arrived, .. }) =
            ((&outcome.reply, outcome.cut_off), self.attempt);
        self.state.refusals.note(Refused::of(request, said, &self.session, holdings, *arrived));
    }

    /// It waits for no account and no home.
    fn serve_emergency(mut self, subscriber: Option<Subscriber>) -> store::Result<Step> {
        let context = self.attempt.context(&self.state.base, self.pricing);
        let (reply, record) =
            emergency::serve(&self.attempt.request, &mut self.session, subscriber, context);
        record.into_iter().for_each(|record| self.state.base.put_record(record));
        self.answer(reply).map(Step::Answer)
    }

    fn refuse_unknown(mut self) -> store::Result<Step> {
        let request = &self.attempt.request;
        // Its client may send it again once there is an account, so no session remembers it.
        if request.offline {
            let (State { base, sessions, .. }, name) =
                (self.state, (&AccountId::nobody(), &request.session));
            if !sessions.calls.has_record(base, name, request.number)? {
                sessions.calls.note_record(base, name, request.number)?;
                let record =
                    aggregator::record_stranger(request, self.attempt.context(base, self.pricing));
                record.into_iter().for_each(|record| base.put_record(record));
            }
            return Ok(refused(Refusal::UnknownUser));
        }
        let outcome = if self.is_event {
            let is_named = self.debit.is_some()
                || (request.kind == RequestKind::Event(Action::Refund)
                    && self.state.base.policy.named_refunds_only);
            Outcome::bare(
                request,
                Some(if is_named { Refusal::NotRefundable } else { Refusal::UnknownUser }),
            )
        } else {
            let context = self.attempt.context(&self.state.base, self.pricing);
            aggregator::refuse_unknown(request, &mut self.session, context)
        };
        self.note(&outcome, None);
        self.answer(outcome.reply).map(Step::Answer)
    }

    /// What a roamer's home is told of the request's session or event.
    fn about(&self) -> About {
        let request = &self.attempt.request;
        let at = request.at.unwrap_or(self.attempt.arrived);
        let (new, old) = (About::new((at, at), &request.conditions), self.session.about());
        if self.is_event {
            new
        } else {
            About {
                composite: new.composite.or(old.composite),
                is_signed_in: new.is_signed_in || old.is_signed_in,
                ..old
            }
        }
    }

    fn call_key(&self, subscriber: &Subscriber) -> Option<Vec<u8>> {
        let request = &self.attempt.request;
        let id = request.conditions.charging_id.as_deref().or(self.session.charging_id());
        let offline =
            Some(&request.session).filter(|_| request.offline && !self.attempt.is_tallied());
        calls::key(subscriber, id, offline)
    }

    /// The answer to a request that is not to reach the core.
    fn screen(
        &mut self,
        subscriber: &Subscriber,
        call: Option<&Vec<u8>>,
    ) -> store::Result<Option<CreditReply>> {
        let (request, State { base, sessions, composites, .. }) =
            (&self.attempt.request, &mut *self.state);
        // A roamer's may be at home.
        if let (Some(name), Subscriber::Account(id)) = (&request.conditions.composite, subscriber)
            && !composites.running_of(id).any(|own| own.is_open() && own.is_named(name))
        {
            return Ok(Some(CreditReply::refused(Refusal::UnknownSession)));
        }
        // Bearers share an account, and an accounting record tells of a call that no refusal stops.
        let is_counted = request.kind == RequestKind::Initial
            && !request.offline
            && !self.session.has_begun()
            && !matches!(subscriber, Subscriber::Bearer(_));
        if is_counted && sessions.index.count_of(&subscriber.id()) >= base.policy.max_sessions {
            return Ok(Some(CreditReply::refused(Refusal::TooMany)));
        }
        let Some(call) = call.filter(|_| request.offline) else { return Ok(None) };
        let is_known = sessions.calls.has_record(
            base,
            (&subscriber.id(), &request.session),
            request.number,
        )?;
        base.counts.duplicates += u64::from(is_known);
        let is_charged = is_known || sessions.calls.was_charged(base, call, &request.session)?;
        Ok(is_charged.then(CreditReply::default))
    }

    fn charge(mut self, subscriber: Subscriber) -> store::Result<Step> {
        if self
            .session
            .take_start(&self.attempt.request, self.attempt.context(&self.state.base, self.pricing))
        {
            return self.answer(CreditReply::default()).map(Step::Answer);
        }
        let call = self.call_key(&subscriber);
        if let Some(reply) = self.screen(&subscriber, call.as_ref())? {
            let refused = Refused::of(
                &self.attempt.request,
                (&reply, None),
                &self.session,
                None,
                self.attempt.arrived,
            );
            self.state.refusals.note(refused.map(|own| own.of_account(subscriber.account())));
            return Ok(Step::Answer(reply));
        }
        let (attempt, pricing) = (self.attempt, self.pricing);
        let (request, key) =
            (&attempt.request, subscriber.roamer().map(|_| link_key(&attempt.request)));
        if !self.is_event && !self.session.has_begun() {
            self.session.subscriber = None;
        }
        let own_lines = if self.is_event { &[] } else { &self.session.lines[..] };
        let mut holdings = match self.is_event {
            true => self.state.load(subscriber.clone(), &[], pricing)?,
            false => self.state.load_for(subscriber.clone(), &self.session, pricing)?,
        };
        let (paid_before, recorded) = (
            paid(own_lines, &holdings.funds.usual),
            self.session.record.filter(|_| !self.is_event),
        );
        let recorded = recorded.map(|id| self.state.base.record(id)).transpose()?.flatten();
        let stored = key.as_ref().map(|_| own_lines.to_vec()).unwrap_or_default();
        let about = key.as_ref().map(|_| self.about());
        let stay = key.as_ref().zip(subscriber.roamer()).map(|(session, roamer)| Stay {
            session,
            roamer,
            about: about.as_ref(),
            lines: &stored,
        });
        if let Some(stay) = stay {
            let State { base, partners, links, .. } = &*self.state;
            let replies = partners.is_online(&stay.roamer.realm).then_some(&attempt.replies);
            let usable_until = links.get(stay.session).and_then(|link| link.usable_until);
            holdings.funds.home =
                Some(Home::new(links.id(base, partners, stay), replies, usable_until));
        }
        holdings.funds.cap = request.cap;
        holdings.call = self.state.sessions.calls.load(&self.state.base, call.as_ref())?;

        let was_over = !self.is_event && self.session.has_begun() && !self.session.is_open();
        let mut debits = Debits::default();
        let decided = match request.kind {
            RequestKind::Event(Action::Refund) => refunds::apply(
                self.state,
                request,
                self.debit,
                &mut holdings,
                &mut debits,
                pricing,
            )?,
            RequestKind::Event(action) => {
                let context = attempt.context(&self.state.base, pricing);
                aggregator::charge_event(request, action, &mut holdings, context)
            }
            _ => {
                let context = attempt.context(&self.state.base, pricing);
                aggregator::charge(request, &mut self.session, &mut holdings, context)
            }
        };
        let mut outcome = match decided {
            Ok(outcome) if outcome.is_void => {
                self.note(&outcome, Some(&holdings));
                return Ok(Step::Answer(CreditReply {
                    multiple: request.multiple,
                    ..outcome.reply
                }));
            }
            Ok(outcome) => outcome,
            Err(asked) => {
                let (stay, State { base, partners, links, .. }) =
                    (stay.expect("only a roamer has a home"), self.state);
                return Ok(Step::Ask(
                    links.claim(base, partners, stay, &asked, asked.is_trial()),
                    asked,
                ));
            }
        };

        self.state.load_earners(&mut holdings)?;
        self.note(&outcome, Some(&holdings));
        if request.kind == RequestKind::Event(Action::Refund)
            && !self.state.keep_refunded(debits, &mut self.session, &mut holdings)?
        {
            let refusal = Outcome::bare(request, Some(Refusal::NotRefundable)).reply;
            return self.answer(refusal).map(Step::Answer);
        }
        let State { base, sessions, payments, .. } = &mut *self.state;
        if let Some((old, new)) = recorded.and_then(|old| {
            holdings.records.iter_mut().find(|new| new.id == old.id).map(|new| (old, new))
        }) {
            new.follow(old);
        }
        sessions.calls.keep(base, call, holdings.call.take());
        if request.offline && !attempt.is_tallied() {
            sessions.calls.note_record(
                base,
                (&subscriber.id(), &request.session),
                request.number,
            )?;
        }
        base.counts.disputes += outcome.disputes;
        base.counts.refund_credits += u64::from(outcome.refunded.iter().any(|part| part.is_credit));
        if let Subscriber::Bearer(assertion) = &subscriber {
            let lines = if self.is_event { &outcome.lines } else { &self.session.lines };
            let refunded =
                outcome.reply.cost.filter(|_| !outcome.refunded.is_empty()).unwrap_or_default();
            let paid = [paid_before + refunded, paid(lines, &holdings.funds.usual)];
            let stage = match () {
                () if was_over || request.kind == RequestKind::Event(Action::Refund) => {
                    Stage::Afterwards
                }
                () if self.is_event || !self.session.is_open() => Stage::Ending,
                () => Stage::Running,
            };
            payments.redeem(base, &mut holdings.funds.accounts, assertion, paid, stage);
        }
        let about = stay.map(|_| self.about());
        let follow_up = stay.and_then(|stay| {
            self.tell_home(Stay { about: about.as_ref(), ..stay }, &mut outcome, &holdings)
        });
        let reply = self.finish(outcome, holdings)?;
        Ok(match follow_up {
            Some(Ok(written)) => Step::Deliver(written, reply),
            Some(Err(claim)) => Step::Tell(claim, reply),
            None => Step::Answer(reply),
        })
    }

    /// Writes the record of what is over, or gives the claim for a home that lags behind.
    fn tell_home(
        &mut self,
        stay: Stay<'_>,
        outcome: &mut Outcome,
        holdings: &Holdings<'_>,
    ) -> Option<std::result::Result<Written, Claim>> {
        let (State { base, partners, links, .. }, replies) =
            (&mut *self.state, &self.attempt.replies);
        let (whose, may_wait) = (
            Stay { lines: &[], ..stay },
            partners.is_online(&stay.roamer.realm) && !replies.is_unreachable(),
        );
        let written = if let Some(refund) =
            holdings.records.last().filter(|_| !outcome.refunded.is_empty())
        {
            let parts = refund.charges.iter().zip(&outcome.refunded);
            let parts = parts
                .filter(|(charge, _)| charge.source == holdings.funds.usual)
                .map(|(_, part)| part.clone());
            inbound::refund(base, partners, whose, parts.collect())
        } else if self.is_event {
            links.bill(base, partners, whose, &mut outcome.lines, Vec::new())
        } else if !self.session.is_open() {
            links.bill(base, partners, whose, &mut self.session.lines, inbound::totals(stay.lines))
        } else {
            let (lines, held) = (&self.session.lines[..], replies.held());
            held.iter()
                .for_each(|(_, offer)| links.is_held(stay.session, offer, self.attempt.arrived));
            let before = Home::state_of(stay.lines);
            let is_blank = Home::lines_among(lines)
                .all(|(_, line)| line.total + line.held() == Cost::default());
            // A home that hears nothing lets its holds lapse, though the session goes on here.
            let is_heard =
                held.is_some() || Home::lines_among(lines).all(|(_, line)| line.hold.is_none());
            let is_known =
                is_heard && inbound::knows(held.map_or(&before, |(asked, _)| &asked.lines), lines);
            if !may_wait && !is_known {
                links.note_behind(stay.session);
            }
            if !may_wait || is_known || (is_blank && links.get(stay.session).is_none()) {
                return None;
            }
            let state = NeedsFunds { lines: Home::state_of(lines), spare: Amount::ZERO };
            return Some(Err(links.claim(base, partners, Stay { lines, ..stay }, &state, false)));
        };
        written.filter(|_| may_wait).map(Ok)
    }

    fn finish(
        mut self,
        Outcome { mut reply, short, shortfall, .. }: Outcome,
        holdings: Holdings<'_>,
    ) -> store::Result<CreditReply> {
        let (funds, id) = (&holdings.funds, self.session.id.clone());
        let context = self.attempt.request.conditions.context.as_deref().or(self.session.context());
        reply.is_context_unknown =
            reply.has_unrated() && !self.pricing.prices().serves_context(context);
        let payer = funds.accounts.get(funds.usual.payer());
        let is_somebody = payer.id != AccountId::nobody();
        let is_partner = self.attempt.request.conditions.partner.is_some();
        reply.balance =
            (is_somebody && !is_partner && payer.id.partner().is_none()).then(|| payer.balance());
        if !self.session.has_begun() {
            // With TICA another session holds all the funds, and must leave some for a new try.
            if shortfall.is_some() {
                self.state.note_short(&self.session.lines, &id, shortfall.clone());
            }
            self.session.lines.clear();
            self.session.subscriber = is_somebody.then(|| holdings.subscriber.clone());
        }
        self.state.keep(holdings, Some(&id), self.pricing)?;
        if short {
            self.state.note_short(&self.session.lines, &id, shortfall);
        }
        self.answer(reply)
    }
}

/// Ends an open session without a request of its own, now or once its accounts are here.
pub(super) fn abandon(state: &mut State, id: &SessionId, closing: Closing) -> store::Result<()> {
    state.attempt(|state| abandon_now(state, id, closing)).unwrap_or_else(|_| {
        state.endings.insert(id.clone(), closing);
        Ok(())
    })
}

pub(super) fn abandon_now(
    state: &mut State,
    id: &SessionId,
    closing: Closing,
) -> store::Result<()> {
    let Some(mut session) = state.sessions.running(id) else { return Ok(()) };
    let (pricing, listing) = (state.base.pricing(session.version)?, Listing::of(&session));
    let Some(subscriber) = session.subscriber.clone().filter(|_| !session.is_only_emergency())
    else {
        let record = emergency::abandon(&mut session, closing, state.base.context(&pricing));
        state.base.put_record(record);
        state.sessions.keep(&mut state.base, session, listing);
        return Ok(());
    };
    let mut holdings = state.load_for(subscriber.clone(), &session, &pricing)?;
    let (call, stored) =
        (calls::key(&subscriber, session.charging_id(), None), inbound::totals(&session.lines));
    holdings.call = state.sessions.calls.load(&state.base, call.as_ref())?;
    let paid_before = paid(&session.lines, &holdings.funds.usual);
    aggregator::abandon(&mut session, closing, &mut holdings, state.base.context(&pricing));
    state.load_earners(&mut holdings)?;
    let State { base, partners, links, payments, sessions, .. } = state;
    if let Some((realm, _)) = Entry::awaited(&session, None, base.now) {
        base.require_partner(realm)?;
    }
    sessions.calls.keep(base, call, holdings.call.take());
    match &subscriber {
        Subscriber::Account(id) => {
            let user = holdings.funds.accounts.get(id).profile.members().next();
            if let Some((realm, entry)) = Entry::awaited(&session, user.as_ref(), base.now) {
                partners.await_record(realm, entry);
            }
        }
        Subscriber::Roamer(roamer) => {
            let about = session.about();
            let stay = Stay { session: id, roamer, about: Some(&about), lines: &[] };
            links.bill(base, partners, stay, &mut session.lines, stored);
        }
        Subscriber::Bearer(assertion) => {
            let user = Reserved::Bearer(assertion.id.clone()).identity();
            if let Some((realm, entry)) = Entry::awaited(&session, Some(&user), base.now) {
                partners.await_record(realm, entry);
            }
            let paid = paid(&session.lines, &holdings.funds.usual);
            payments.redeem(
                base,
                &mut holdings.funds.accounts,
                assertion,
                [paid_before, paid],
                Stage::Ending,
            );
        }
    }
    state.keep(holdings, Some(id), &pricing)?;
    state.sessions.keep(&mut state.base, session, listing);
    Ok(())
}
