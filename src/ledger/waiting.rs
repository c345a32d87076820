//! Requests that wait for a roamer's home, or for an account in another partition. A session's
//! requests keep their order, and no session waits for another.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::charging::{self, Attempt, Step};
use super::effects::{Effect, HomeRequest, Ran, Ticket};
use super::error::{LedgerError, Result};
use super::portable::pack;
use super::services::Keyed;
use super::state::State;
use super::waiters::Task;
use crate::aggregator::{Claim, Closing};
use crate::balance::{HomeReply, NeedsFunds};
use crate::model::{AccountId, CreditReply, CreditRequest, Serial, SessionId, Time, limits};
use crate::store;

/// Requests of one session that may wait.
const OF_SESSION: usize = 64;
/// Reports on timed sessions in one batch.
const AT_ONCE: usize = 256;
/// Far longer than a home may take. It matters only if a request or its reply is lost in this server.
const LOST_AFTER: Duration = Duration::from_secs(90);
/// How long an answer waits for its inter-domain record to be delivered, so that a roamer who
/// calls again at once has all that the last call did not use.
const DELIVERY_PATIENCE: Duration = Duration::from_millis(500);

/// What the first request of a session waits for.
enum Wait {
    Funds(Serial, NeedsFunds),
    /// The home is being told of what the answer says.
    Told(Serial, Box<CreditReply>),
    /// The realm and the number of its record.
    Delivery((String, u64), Box<CreditReply>),
    Account(AccountId),
}

struct Queue {
    realm: String,
    wait: Wait,
    since: Time,
    until: Time,
    attempts: VecDeque<(Ticket, Attempt)>,
}

#[derive(Default)]
pub(super) struct Waiting {
    queues: FxHashMap<SessionId, Queue>,
    deadlines: BTreeSet<(Time, SessionId)>,
    deliveries: BTreeSet<((String, u64), SessionId)>,
    /// The realms whose latest reply did not come. No answer waits for a delivery to them.
    unreachable: BTreeSet<String>,
    /// How many sessions wait for each home.
    counts: FxHashMap<String, usize>,
}

fn ask(state: &mut State, session: &SessionId, claim: Claim) -> Serial {
    let id = state.base.serial();
    state
        .base
        .effects
        .push(Effect::Ask(HomeRequest { session: session.clone(), id, claim }.into()));
    id
}

/// The server's own report on a timed session, if that is due before its service's `attempt`.
fn overdue(state: &mut State, attempt: &Attempt) -> Option<Attempt> {
    let (id, arrived) = (&attempt.request.session, attempt.arrived);
    let is_new = attempt.key.is_some() && !attempt.has_waited;
    if !is_new || state.sessions.index.reports_due(arrived).all(|own| own != id) {
        return None;
    }
    let request = state.sessions.change_demands(&mut state.base, id, |own| own.own_report(arrived));
    Some(Attempt::new(request??, None, arrived))
}

impl Waiting {
    pub(super) fn has(&self, session: &SessionId) -> bool {
        self.queues.contains_key(session)
    }

    pub(super) fn credit(
        &mut self,
        state: &mut State,
        mut request: CreditRequest,
        key: Option<Keyed>,
    ) -> Result<Ran<CreditReply>> {
        let State { base, sessions, tallies, .. } = state;
        if !tallies.assign((base, sessions), &mut request, |id| self.has(id))? {
            return Ok(Ran::Done(CreditReply::default()));
        }
        let (mut attempt, ticket) =
            (Attempt::new(request, key, state.base.now), state.base.ticket());
        for _ in (0..AT_ONCE).take_while(|_| attempt.key.is_some()) {
            let is_free = !self.has(&attempt.request.session);
            let Some(own) = is_free.then(|| overdue(state, &attempt)).flatten() else { break };
            self.credit(state, own.request, None)?;
        }
        if let Some(queue) = self.queues.get_mut(&attempt.request.session) {
            if queue.attempts.len() >= OF_SESSION {
                return Err(LedgerError::Unavailable(
                    "too many requests of the session are waiting".into(),
                ));
            }
            queue.attempts.push_back((ticket, attempt));
        } else {
            match self.run(state, &mut attempt) {
                Ok(result) => return result.map(Ran::Done),
                Err(wait) => self.park(state, wait, [(ticket, attempt)].into()),
            }
        }
        Ok(Ran::Waits(ticket))
    }

    /// Gives the request's result, or the home that it must wait for, and for what.
    fn run(
        &mut self,
        state: &mut State,
        attempt: &mut Attempt,
    ) -> std::result::Result<Result<CreditReply>, (String, Wait)> {
        loop {
            // The link of a request that has asked may have to be given up, in the partner's books.
            let step = state.attempt(|state| {
                let link =
                    attempt.replies.were_asked().then(|| charging::link_key(&attempt.request));
                if let Some(link) = link.and_then(|key| state.links.get(&key)) {
                    state.base.require_partner(&link.roamer.realm)?;
                }
                charging::credit(state, attempt)
            });
            attempt.has_waited = true;
            let (step, session) = match step {
                Ok(step) => (step, &attempt.request.session),
                Err(account) => return Err((String::new(), Wait::Account(account))),
            };
            let is_full =
                |realm: &str| self.counts.get(realm).is_some_and(|all| *all >= limits::WAITING);
            let result = match step {
                // A session makes do with what its home holds already.
                Ok(Step::Ask(claim, asked)) if is_full(&claim.realm) => {
                    attempt.replies.add(asked, HomeReply::Unreachable);
                    continue;
                }
                Ok(Step::Ask(claim, asked)) => {
                    return Err((
                        claim.realm.clone(),
                        Wait::Funds(ask(state, session, claim), asked),
                    ));
                }
                Ok(Step::Tell(claim, reply)) => {
                    return Err((
                        claim.realm.clone(),
                        Wait::Told(ask(state, session, claim), reply.into()),
                    ));
                }
                Ok(Step::Deliver(written, reply))
                    if !is_full(&written.realm) && !self.unreachable.contains(&written.realm) =>
                {
                    return Err((
                        written.realm.clone(),
                        Wait::Delivery((written.realm, written.sequence), reply.into()),
                    ));
                }
                Ok(Step::Answer(reply) | Step::Deliver(_, reply)) => Ok(reply),
                Err(error) => Err(error),
            };
            if attempt.replies.were_asked() {
                let key = charging::link_key(&attempt.request);
                if !state.sessions.is_open(&key) {
                    state.links.give_up(&mut state.base, &mut state.partners, &key);
                }
            }
            return Ok(result);
        }
    }

    fn park(
        &mut self,
        state: &mut State,
        (realm, wait): (String, Wait),
        attempts: VecDeque<(Ticket, Attempt)>,
    ) {
        let (session, since) = (attempts[0].1.request.session.clone(), state.base.now);
        let mut until = since + LOST_AFTER;
        if let Wait::Delivery(record, _) = &wait {
            self.deliveries.insert((record.clone(), session.clone()));
            until = since + DELIVERY_PATIENCE;
        }
        match &wait {
            Wait::Account(id) => state.base.wait(Task::Session(session.clone()), Some(id.clone())),
            _ => _ = self.deadlines.insert((until, session.clone())),
        }
        *self.counts.entry(realm.clone()).or_default() += 1;
        self.queues.insert(session, Queue { realm, wait, since, until, attempts });
    }

    /// For a session whose accounts are here or, with a `refusal`, cannot be had.
    pub(super) fn try_again(
        &mut self,
        state: &mut State,
        session: &SessionId,
        refusal: Option<LedgerError>,
    ) {
        if let Some((queue, refusal)) = self.queues.get_mut(session).zip(refusal) {
            // One for which a home holds something goes on waiting, so that the home hears of its end.
            let has_asked = |(_, own): &(_, Attempt)| own.replies.were_asked();
            let kept = queue.attempts.iter().take_while(|own| has_asked(own)).count();
            let refused = queue.attempts.drain(kept..);
            state
                .base
                .effects
                .extend(refused.map(|(ticket, _)| Effect::Answer(ticket, Err(refusal.clone()))));
        }
        self.resume(state, session, HomeReply::Unreachable);
    }

    /// Ends a session's wait, and runs its requests until one must wait again.
    fn resume(&mut self, state: &mut State, session: &SessionId, reply: HomeReply) {
        let Some(Queue { realm, wait, since, until, mut attempts }) = self.queues.remove(session)
        else {
            return;
        };
        self.counts.entry(realm).and_modify(|count| *count -= 1);
        self.deadlines.remove(&(until, session.clone()));
        let mut done = match wait {
            Wait::Funds(_, asked) => {
                attempts[0].1.replies.add(asked, reply);
                None
            }
            Wait::Told(_, answer) => {
                if let HomeReply::Offer(offer) = reply {
                    state.links.is_held(session, &offer, since);
                }
                Some(Ok(*answer))
            }
            Wait::Delivery(record, answer) => {
                self.deliveries.remove(&(record, session.clone()));
                Some(Ok(*answer))
            }
            Wait::Account(_) => None,
        };
        let mut own_reports = 0..AT_ONCE;
        while let Some((ticket, attempt)) = attempts.front_mut() {
            if done.is_none()
                && own_reports.next().is_some()
                && let Some(own) = overdue(state, attempt)
            {
                attempts.push_front((state.base.new_ticket(), own));
                continue;
            }
            let result = match done.take().map_or_else(|| self.run(state, attempt), Ok) {
                Ok(result) => result,
                Err(wait) => return self.park(state, wait, attempts),
            };
            state.base.effects.push(Effect::Answer(*ticket, result.map(|reply| pack(&reply))));
            state.base.loans.waiters.go_on();
            attempts.pop_front();
        }
    }

    pub(super) fn home_replied(
        &mut self,
        state: &mut State,
        realm: String,
        session: &SessionId,
        id: Serial,
        reply: HomeReply,
    ) {
        if reply == HomeReply::Unreachable {
            self.unreachable.insert(realm);
        } else {
            self.unreachable.remove(&realm);
        }
        let wait = self.queues.get(session).map(|queue| &queue.wait);
        if matches!(wait, Some(Wait::Funds(asked, _) | Wait::Told(asked, _)) if *asked == id) {
            self.resume(state, session, reply);
        }
    }

    /// The partner has taken its records up to `last`.
    pub(super) fn delivered(&mut self, state: &mut State, realm: &str, last: u64) {
        self.unreachable.remove(realm);
        let done =
            self.deliveries.iter().filter(|((to, sequence), _)| to == realm && *sequence <= last);
        for session in done.map(|(_, session)| session.clone()).collect::<Vec<_>>() {
            self.resume(state, &session, HomeReply::Unreachable);
        }
    }

    /// Reports on the sessions whose time the server keeps. Nobody waits for the answers.
    pub(super) fn report_timed(&mut self, state: &mut State) -> store::Result<()> {
        let now = state.base.now;
        for _ in 0..AT_ONCE {
            let due = state.sessions.index.reports_due(now).find(|id| !self.has(id)).cloned();
            let request = due.and_then(|id| {
                state.sessions.change_demands(&mut state.base, &id, |own| own.own_report(now))
            });
            let Some(request) = request.flatten() else { break };
            if let Err(LedgerError::Store(error)) = self.credit(state, request, None) {
                return Err(error);
            }
        }
        Ok(())
    }

    /// Ends logins that no accounting has followed, and charges sessions that their NAS has cut.
    pub(super) fn end_unreported(&mut self, state: &mut State) -> store::Result<()> {
        let now = state.base.now;
        let due = state.sessions.index.cuts_due(now).filter(|id| !self.has(id)).take(AT_ONCE);
        let due = due
            .filter_map(|id| state.sessions.running(id))
            .filter(|own| !state.tallies.may_be_resent(own, now));
        for session in due.collect::<Vec<_>>() {
            match session.report_cut().map(|request| self.credit(state, request, None)) {
                Some(Err(LedgerError::Store(error))) => return Err(error),
                Some(_) => {}
                None => {
                    let end = |state: &mut State| {
                        charging::abandon_now(state, &session.id, Closing::Silent)
                    };
                    state.base.counts.time_outs +=
                        u64::from(state.chore(("silence", session.id.as_ref()), end)?);
                }
            }
        }
        Ok(())
    }

    pub(super) fn time_out(&mut self, state: &mut State) {
        while let Some((_, session)) =
            self.deadlines.first().filter(|(until, _)| *until <= state.base.now).cloned()
        {
            self.resume(state, &session, HomeReply::Unreachable);
        }
    }
}
