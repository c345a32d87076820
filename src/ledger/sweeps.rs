//! Work on all the sessions of an account, a group or a client, a batch at a time.
//!
//! Sweeps take turns, and one that is asked for twice is done once. A crash forgets them; those
//! sessions then learn of the change at their next report, or time out.

use std::time::Duration;

use hashlink::LinkedHashMap;

use super::charging::abandon;
use super::index::Index;
use super::state::State;
use crate::aggregator::{Closing, Demand, Session};
use crate::balance::Line;
use crate::model::{AccountId, Identity, SessionId, Time};
use crate::store::Result;

/// Sessions that one sweep deals with in one batch, so that requests never wait long.
const AT_ONCE: usize = 256;
/// More sessions than this are not asked to report again for the same cause until they have rested.
const REST: (usize, Duration) = (16, Duration::from_secs(5));

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Sweep {
    /// The account's sessions report.
    Terms(AccountId),
    /// Those report that could use this bundle of the catalog.
    Bought(AccountId, String),
    /// Those report that are short of its funds.
    ToppedUp(AccountId),
    Group(AccountId),
    /// Those stop that draw on nothing else, and the others report.
    Suspended(AccountId),
    /// The same for those whose grants cost something.
    Restricted(AccountId),
    /// Those of the account stop that have named this identity.
    Blocked(AccountId, Identity),
    /// The client's sessions end whose Origin-State-Id is from the first number up to the second.
    Lost(String, u32, u64),
    /// Demands that were sent in vain are sent again at once.
    Hurry,
}

impl Sweep {
    fn sessions(&self, index: &Index) -> Vec<SessionId> {
        match self {
            Self::Terms(account)
            | Self::Bought(account, _)
            | Self::Suspended(account)
            | Self::Restricted(account)
            | Self::Blocked(account, _) => index.of_account(account).cloned().collect(),
            Self::ToppedUp(account) => index.short_of(account).cloned().collect(),
            Self::Group(group) => index.of_group(group).cloned().collect(),
            Self::Lost(host, first, end) => index.of_client(host, *first, *end).cloned().collect(),
            Self::Hurry => index.demanded_later().cloned().collect(),
        }
    }

    fn apply(&self, state: &mut State, id: &SessionId) -> Result<()> {
        let (now, mut cover) = (state.base.now, None);
        match self {
            Self::Lost(..) => return abandon(state, id, Closing::Lost),
            Self::Bought(_, bundle) => {
                cover =
                    state.base.pricing(None)?.offers().bundle(bundle).map(|own| own.cover.clone())
            }
            _ => {}
        }
        let has_only = |session: &Session, account: &AccountId| {
            session.subscriber.as_ref().is_some_and(|own| own.account() == *account)
                || session.current_lines().all(|line| line.source.payer() == account)
        };
        let costs = |line: &Line| !line.held().net.is_zero() || !line.held().bundled.is_zero();
        let is_concerned = |session: &Session| {
            cover
                .as_ref()
                .is_none_or(|cover| session.current_lines().any(|own| cover.includes(&own.purpose)))
        };
        state.sessions.change_demands(&mut state.base, id, |session| match self {
            Self::Hurry => session.demands.hurry(now),
            Self::Suspended(account) if has_only(session, account) => {
                session.demand(Demand::Stop, now)
            }
            Self::Restricted(_)
                if !session.current_lines().flat_map(Line::with_wholesale).any(costs) => {}
            Self::Restricted(account)
                if has_only(session, account) && session.current_lines().all(costs) =>
            {
                session.demand(Demand::Stop, now)
            }
            Self::Blocked(_, blocked)
                if session.identities.iter().any(|own| blocked.overlaps(own)) =>
            {
                session.demand(Demand::Stop, now)
            }
            Self::Blocked(..) => {}
            _ if is_concerned(session) => session.demand(Demand::Report, now),
            _ => {}
        });
        Ok(())
    }
}

#[derive(Default)]
pub(super) struct Sweeps {
    /// With the sessions that are left, the next sweep first.
    running: LinkedHashMap<Sweep, Vec<SessionId>>,
    /// Until when, and whether it has been asked for again meanwhile.
    resting: LinkedHashMap<Sweep, (Time, bool)>,
}

impl Sweeps {
    /// The session `by` has caused it, and so knows.
    pub(super) fn begin(
        &mut self,
        state: &mut State,
        sweep: Sweep,
        by: Option<SessionId>,
    ) -> Result<()> {
        if let Some((_, is_wanted)) = self.resting.get_mut(&sweep) {
            *is_wanted = true;
            return Ok(());
        }
        if matches!(sweep, Sweep::Lost(..)) && self.running.contains_key(&sweep) {
            return Ok(());
        }
        let mut sessions = sweep.sessions(&state.sessions.index);
        sessions.retain(|id| Some(id) != by.as_ref());
        if sessions.len() > REST.0
            && !matches!(
                sweep,
                Sweep::Suspended(_) | Sweep::Restricted(_) | Sweep::Blocked(..) | Sweep::Lost(..)
            )
        {
            self.resting.insert(sweep.clone(), (state.base.now + REST.1, false));
        }
        self.advance(state, sweep, sessions)
    }

    fn advance(&mut self, state: &mut State, sweep: Sweep, mut left: Vec<SessionId>) -> Result<()> {
        let these = left.split_off(left.len().saturating_sub(AT_ONCE));
        if !left.is_empty() {
            self.running.insert(sweep.clone(), left);
        }
        these.iter().try_for_each(|id| sweep.apply(state, id))
    }

    pub(super) fn tick(&mut self, state: &mut State) -> Result<()> {
        if let Some((sweep, left)) = self.running.pop_front() {
            self.advance(state, sweep, left)?;
        }
        while self.resting.front().is_some_and(|(_, (end, _))| !state.base.is_before(*end, REST.1))
        {
            match self.resting.pop_front() {
                Some((sweep, (_, true))) if self.running.contains_key(&sweep) => {
                    self.resting.insert(sweep, (state.base.now + REST.1, true));
                }
                Some((sweep, (_, true))) => return self.begin(state, sweep, None),
                _ => {}
            }
        }
        Ok(())
    }
}
