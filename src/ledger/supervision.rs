//! What happens to open sessions between their requests: time-outs, restarts of their clients,
//! and the server's own demands.
//!
//! A demand is stored in its session, and sent until the client answers or the session ends.

use std::collections::VecDeque;

use super::base::News;
use super::charging::abandon;
use super::effects::{Effect, Response, ServerRequest};
use super::error::{LedgerError, Result};
use super::state::State;
use super::waiting::Waiting;
use super::{accounts, orders};
use crate::aggregator::{Demand, Pending, Session, Summary};
use crate::model::{AccountId, Origin, SessionId, Time, limits};
use crate::store;

/// Sessions that one batch deals with for each cause, so that requests never wait long.
const AT_ONCE: usize = 256;
/// How many other sessions of an account hear that one is short, or that funds are free again.
const NEIGHBOURS: usize = 16;

#[derive(Clone)]
enum Task {
    Demand(Demand),
    /// Stop, if all that it uses draws on this account. Otherwise, report.
    Suspend(AccountId),
    Close,
}

pub(super) struct Supervisor {
    /// Work on many sessions that did not fit into one batch. A crash forgets it; those sessions
    /// then learn of the change at their next report, or time out.
    backlog: VecDeque<(SessionId, Task)>,
    /// Clients could not report while we were down, so nothing times out before this.
    grace: Time,
}

/// Makes a demand of a session, if it is open.
pub(super) fn demand(state: &mut State, id: &SessionId, demand: Demand) -> Result<Summary> {
    let now = state.base.now;
    let summary = state.sessions.change_demands(&mut state.base, id, |session| {
        session.demand(demand, now);
        session.summary()
    });
    summary.ok_or_else(|| LedgerError::NotFound(format!("no session {:?} is open", id.to_string())))
}

/// The open sessions that an account uses or pays for, in the order of their ids.
pub(super) fn sessions_of(
    state: &mut State,
    account: &AccountId,
    after: Option<&[u8]>,
    limit: usize,
) -> Result<Vec<Session>> {
    accounts::existing(&mut state.base, account)?;
    let ids = state
        .sessions
        .index
        .of_account(account)
        .filter(|id| after.is_none_or(|after| id.as_ref() > after));
    Ok(ids.filter_map(|id| state.sessions.running(id)).take(limit).collect())
}

pub(super) fn responded(
    state: &mut State,
    request: &ServerRequest,
    response: Response,
) -> store::Result<()> {
    let is_this = |pending: &mut Pending| {
        (pending.issued, pending.demand) == (request.pending.issued, request.pending.demand)
    };
    let was_pending = state.sessions.change_demands(&mut state.base, &request.session, |session| {
        session.demands.pending.take_if(is_this).is_some()
    });
    if response == Response::UnknownSession && was_pending == Some(true) {
        abandon(state, &request.session, true)
    } else {
        Ok(())
    }
}

fn perform(state: &mut State, id: &SessionId, task: Task) -> store::Result<()> {
    let now = state.base.now;
    let wanted = |session: &Session| match &task {
        Task::Suspend(account) => {
            let is_own = session
                .subscriber
                .as_ref()
                .is_some_and(|subscriber| subscriber.account() == *account);
            let all = is_own || session.current_lines().all(|line| line.source.payer() == account);
            if all { Demand::Stop } else { Demand::Report }
        }
        Task::Demand(demand) => *demand,
        Task::Close => Demand::Stop,
    };
    if matches!(task, Task::Close) {
        return abandon(state, id, true);
    }
    state
        .sessions
        .change_demands(&mut state.base, id, |session| session.demand(wanted(session), now));
    Ok(())
}

impl Supervisor {
    pub(super) fn new(state: &State) -> Self {
        let policy = &state.base.policy;
        Self {
            backlog: VecDeque::new(),
            grace: state.base.now + policy.validity.min(policy.session_timeout),
        }
    }

    pub(super) fn tick(&mut self, state: &mut State, waiting: &Waiting) -> store::Result<()> {
        self.catch_up(state)?;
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
                abandon(state, &id, false)?;
                state.base.counts.time_outs += 1;
            }
        }
        self.spread_news(state)?;
        // No demand may overtake the answer that it follows from.
        let due = state.sessions.index.demanded().take_while(|(due, _)| **due <= now);
        for id in due
            .map(|(_, id)| id)
            .filter(|id| !waiting.has(id))
            .take(AT_ONCE)
            .cloned()
            .collect::<Vec<_>>()
        {
            let sent = state.sessions.change_demands(&mut state.base, &id, |session| {
                session.demands.send(now).zip(session.client.origin.clone())
            });
            state.base.effects.extend(sent.flatten().map(|(pending, origin)| {
                Effect::Request(ServerRequest { session: id, origin, pending })
            }));
        }
        Ok(())
    }

    fn catch_up(&mut self, state: &mut State) -> store::Result<()> {
        let due: Vec<_> = self.backlog.drain(..AT_ONCE.min(self.backlog.len())).collect();
        due.into_iter().try_for_each(|(id, task)| perform(state, &id, task))
    }

    fn for_all(
        &mut self,
        state: &mut State,
        mut sessions: Vec<SessionId>,
        task: &Task,
    ) -> store::Result<()> {
        let later = sessions.split_off(sessions.len().min(AT_ONCE));
        let room = limits::OPEN_SESSIONS.saturating_sub(self.backlog.len());
        self.backlog.extend(later.into_iter().take(room).map(|id| (id, task.clone())));
        sessions.iter().try_for_each(|id| perform(state, id, task.clone()))
    }

    /// Turns what commands have changed into demands on the sessions that it concerns.
    pub(super) fn spread_news(&mut self, state: &mut State) -> store::Result<()> {
        let mut freed = Vec::new();
        for news in std::mem::take(&mut state.base.news) {
            let (index, report) = (&state.sessions.index, Task::Demand(Demand::Report));
            let others =
                |sessions: &mut dyn Iterator<Item = &SessionId>, by: Option<SessionId>, most| {
                    sessions.filter(|id| Some(*id) != by.as_ref()).take(most).cloned().collect()
                };
            let (sessions, task) = match news {
                // A partner's users share an account, but not their funds.
                News::Freed { payer, .. } | News::Short { payer, .. }
                    if payer.partner().is_some() =>
                {
                    continue;
                }
                News::Freed { payer, by } => {
                    let sessions = others(&mut index.short_of(&payer), by, NEIGHBOURS);
                    freed.push(payer);
                    (sessions, report)
                }
                News::Short { payer, .. } if freed.contains(&payer) => continue,
                News::Short { payer, by } => (
                    others(&mut index.of_account(&payer), by, NEIGHBOURS),
                    Task::Demand(Demand::Reclaim),
                ),
                News::Terms { account, by } => {
                    (others(&mut index.of_account(&account), by, usize::MAX), report)
                }
                News::ToppedUp(account) => (index.short_of(&account).cloned().collect(), report),
                News::Group(group) => (index.of_group(&group).cloned().collect(), report),
                News::Suspended(account) => {
                    (index.of_account(&account).cloned().collect(), Task::Suspend(account))
                }
                News::Composites(subscriber) => {
                    follow_composites(state, &subscriber)?;
                    continue;
                }
            };
            self.for_all(state, sessions, &task)?;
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
        let now = state.base.now;
        for id in state
            .sessions
            .index
            .demanded()
            .take(4 * AT_ONCE)
            .map(|(_, id)| id.clone())
            .collect::<Vec<_>>()
        {
            state
                .sessions
                .change_demands(&mut state.base, &id, |session| session.demands.hurry(now));
        }
        let (Some(own), index) = (origin_state, &state.sessions.index) else { return Ok(()) };
        let later =
            own.checked_add(1).into_iter().flat_map(|next| index.of_client(host, next, u64::MAX));
        let lost = index.of_client(host, 0, own.into()).chain(later).cloned().collect();
        self.for_all(state, lost, &Task::Close)
    }

    /// A request may be an old one that was held up, so only a higher number is a restart.
    pub(super) fn notice_restart(
        &mut self,
        state: &mut State,
        origin: Option<&Origin>,
    ) -> store::Result<()> {
        match origin {
            Some(Origin::Diameter { host, state: Some(own), .. }) if self.backlog.is_empty() => {
                let lost =
                    state.sessions.index.of_client(host, 0, (*own).into()).cloned().collect();
                self.for_all(state, lost, &Task::Close)
            }
            _ => Ok(()),
        }
    }
}

/// Asks for a report from each of a subscriber's sessions that its composites now price otherwise.
fn follow_composites(state: &mut State, subscriber: &AccountId) -> store::Result<()> {
    let composites = state.composites.of(subscriber);
    let own =
        state.sessions.index.of_account(subscriber).filter_map(|id| state.sessions.running(id));
    let own = own
        .filter(|session| session.subscriber.as_ref().is_some_and(|user| user.id() == *subscriber));
    for session in own.take(AT_ONCE).collect::<Vec<_>>() {
        if let Some(demand) =
            session.demand_for(&composites, state.base.pricing(session.version)?.prices())
        {
            perform(state, &session.id, Task::Demand(demand))?;
        }
    }
    Ok(())
}
