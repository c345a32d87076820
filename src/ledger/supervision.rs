//! What happens to open sessions between their requests: time-outs, restarts of their clients,
//! and the server's own demands.
//!
//! A demand is stored in its session, and sent until the client answers or the session ends.

use super::charging::{abandon, abandon_now};
use super::dispatch::Dispatcher;
use super::effects::{Response, ServerRequest};
use super::error::{LedgerError, Result};
use super::index::Marks;
use super::news::News;
use super::orders;
use super::state::State;
use super::sweeps::{Sweep, Sweeps};
use super::waiting::Waiting;
use crate::aggregator::{Closing, Demand, Pending, Policy, Shortfall, Summary};
use crate::model::{AccountId, Origin, SessionId, Time};
use crate::store;

/// Sessions that one batch deals with for each cause, so that requests never wait long.
const AT_ONCE: usize = 256;
/// How many other sessions of an account hear that one is short, or that funds are free again.
const NEIGHBOURS: usize = 16;

#[derive(Default)]
pub(super) struct Supervisor {
    sweeps: Sweeps,
    dispatcher: Dispatcher,
    /// Clients could not report while we were down, so nothing times out before this.
    grace: Time,
}

/// Makes a demand of a session, if it is open.
pub(super) fn demand(state: &mut State, id: &SessionId, demand: Demand) -> Result<Summary> {
    let now = state.base.now;
    let summary = state.sessions.change_demands(&mut state.base, id, |session| {
        session.demand(demand, now);
        (session.summary(), session.is_only_emergency())
    });
    match summary {
        Some((_, true)) => {
            Err(LedgerError::Conflict("an emergency service is never interrupted".into()))
        }
        Some((summary, _)) => Ok(summary),
        None => Err(LedgerError::NotFound(format!("no session {:?} is open", id.to_string()))),
    }
}

/// Reclaims a session's grants for another, which lacks `shortfall` if it has TICA.
fn reclaim(state: &mut State, id: &SessionId, shortfall: Option<&Shortfall>) {
    let now = state.base.now;
    state.sessions.change_demands(&mut state.base, id, |session| {
        session.demand(Demand::Reclaim, now);
        session.demands.note_shortfall(shortfall, now);
    });
}

/// This partition's open sessions that an account uses or pays for, in the order of their ids.
pub(super) fn sessions_of(
    state: &State,
    account: &AccountId,
    after: Option<&[u8]>,
    limit: usize,
) -> Vec<SessionId> {
    let after = after.map(|id| SessionId::stored(&String::from_utf8_lossy(id)));
    let ids = state.sessions.index.of_account_after(account, after);
    ids.take(limit).cloned().collect()
}

impl Supervisor {
    pub(super) fn new(state: &State) -> Self {
        let mut supervisor = Self::default();
        supervisor.bear_silence(state.base.now, &state.base.policy);
        supervisor
    }

    /// Lets clients report after a gap that ends at `from`, before their sessions time out.
    pub(super) fn bear_silence(&mut self, from: Time, policy: &Policy) {
        self.grace = from + policy.validity.min(policy.session_timeout);
    }

    pub(super) fn responded(
        &mut self,
        state: &mut State,
        ServerRequest { session, pending: sent, .. }: ServerRequest,
        response: Response,
    ) -> store::Result<()> {
        self.dispatcher.has_ended(&(session.clone(), sent.issued));
        if matches!(response, Response::None | Response::NoConnection) {
            return Ok(());
        }
        let is_this = |own: &mut Pending| (own.issued, own.demand) == (sent.issued, sent.demand);
        let was_pending = state.sessions.change_demands(&mut state.base, &session, |session| {
            session.demands.pending.take_if(is_this).is_some()
        });
        if response == Response::UnknownSession && was_pending == Some(true) {
            abandon(state, &session, Closing::Lost)
        } else {
            Ok(())
        }
    }

    pub(super) fn tick(&mut self, state: &mut State, waiting: &Waiting) -> store::Result<()> {
        self.sweeps.tick(state)?;
        let endings: Vec<_> =
            state.endings.iter().take(AT_ONCE).map(|(id, why)| (id.clone(), *why)).collect();
        for (id, closing) in endings {
            if state.chore(("ending", id.as_ref()), |state| abandon_now(state, &id, closing))? {
                state.endings.remove(&id);
            }
        }
        let now = state.base.now;
        if now >= self.grace {
            orders::time_out(state)?;
            let silent = state
                .sessions
                .index
                .silent()
                .take_while(|(since, _)| now >= **since + state.base.policy.session_timeout);
            let silent: Vec<_> = silent
                .map(|(_, id)| id)
                .filter(|id| !waiting.has(id))
                .take(AT_ONCE)
                .cloned()
                .collect();
            for id in silent {
                let end = |state: &mut State| abandon_now(state, &id, Closing::Silent);
                state.base.counts.time_outs +=
                    u64::from(state.chore(("silence", id.as_ref()), end)?);
            }
        }
        self.spread_news(state)?;
        self.dispatcher.tick(state, waiting);
        Ok(())
    }

    /// Turns what commands have changed into demands on the sessions that it concerns.
    pub(super) fn spread_news(&mut self, state: &mut State) -> store::Result<()> {
        let (mut all, mut freed) = (std::mem::take(&mut state.base.news), Vec::new());
        all.retain(|news| match news {
            // A partner's users share an account, but not their funds.
            News::Freed { payer, .. } | News::Short { payer, .. } if payer.partner().is_some() => {
                false
            }
            News::Short { payer, .. } => !freed.contains(payer),
            News::Freed { payer, .. } => {
                freed.push(payer.clone());
                true
            }
            _ => true,
        });
        all.iter().for_each(|news| state.base.loans.pass_on(news));
        self.hear(state, all)
    }

    /// The same for the sessions of this partition alone.
    pub(super) fn hear(&mut self, state: &mut State, all: Vec<News>) -> store::Result<()> {
        for news in all {
            let (index, sweeps) = (&state.sessions.index, &mut self.sweeps);
            match news {
                News::Freed { payer, by } => {
                    let others = neighbours(index.short_of(&payer), by);
                    others.iter().for_each(|id| drop(demand(state, id, Demand::Report)));
                }
                News::Short { payer, by, shortfall } => {
                    let others = neighbours(index.of_account(&payer), by);
                    others.iter().for_each(|id| reclaim(state, id, shortfall.as_ref()));
                }
                News::Terms { account, by } => sweeps.begin(state, Sweep::Terms(account), by)?,
                News::Bought(id, bundle) => sweeps.begin(state, Sweep::Bought(id, bundle), None)?,
                News::ToppedUp(account) => sweeps.begin(state, Sweep::ToppedUp(account), None)?,
                News::Group(group) => sweeps.begin(state, Sweep::Group(group), None)?,
                News::Suspended(account) => sweeps.begin(state, Sweep::Suspended(account), None)?,
                News::Restricted(account) => {
                    sweeps.begin(state, Sweep::Restricted(account), None)?
                }
                News::Blocked(account, identity) => {
                    sweeps.begin(state, Sweep::Blocked(account, identity), None)?
                }
                News::Composites(subscriber) => follow_composites(state, &subscriber)?,
            }
        }
        Ok(())
    }

    /// A peer has connected: what waited for a way out goes now, and if the peer has another
    /// Origin-State-Id than its sessions had, those are over.
    pub(super) fn peer_connected(
        &mut self,
        state: &mut State,
        host: &str,
        origin_state: Option<u32>,
    ) -> store::Result<()> {
        self.sweeps.begin(state, Sweep::Hurry, None)?;
        let Some(own) = origin_state else { return Ok(()) };
        self.close(state, host, 0, own.into())?;
        own.checked_add(1).map_or(Ok(()), |next| self.close(state, host, next, u64::MAX))
    }

    /// A request may be an old one that was held up, so only a higher number is a restart.
    pub(super) fn notice_restart(
        &mut self,
        state: &mut State,
        origin: Option<&Origin>,
    ) -> store::Result<()> {
        match origin {
            Some(Origin::Diameter { host, state: Some(own), .. }) => {
                self.close(state, host, 0, (*own).into())
            }
            _ => Ok(()),
        }
    }

    /// A NAS says that the sessions are over which it has opened `until` then.
    pub(super) fn nas_restarted(
        &mut self,
        state: &mut State,
        client: &str,
        until: Time,
    ) -> store::Result<()> {
        self.close(state, client, 0, until.seconds().unsigned_abs() + 1)
    }

    fn close(&mut self, state: &mut State, host: &str, first: u32, end: u64) -> store::Result<()> {
        if state.sessions.index.of_client(host, first, end).next().is_none() {
            return Ok(());
        }
        self.sweeps.begin(state, Sweep::Lost(host.into(), first, end), None)
    }
}

fn neighbours<'a>(
    all: impl Iterator<Item = &'a SessionId>,
    by: Option<SessionId>,
) -> Vec<SessionId> {
    all.filter(|id| Some(*id) != by.as_ref()).take(NEIGHBOURS).cloned().collect()
}

/// Asks for a report from each of a subscriber's sessions that its composites now price otherwise.
fn follow_composites(state: &mut State, subscriber: &AccountId) -> store::Result<()> {
    let composites = state.composites.of(subscriber);
    let own = state.sessions.index.of_subscriber(subscriber, &[Marks::OWN]);
    let own = own.filter_map(|id| state.sessions.running(id));
    for session in own.take(AT_ONCE).collect::<Vec<_>>() {
        if let Some(wanted) =
            session.demand_for(&composites, state.base.pricing(session.version)?.prices())
        {
            drop(demand(state, &session.id, wanted));
        }
    }
    Ok(())
}
