//! The timer that renews plans and closes accounts.

use std::ops::ControlFlow;
use std::time::Duration;

use super::closure;
use super::state::State;
use crate::aggregator::{self, Subscriber};
use crate::model::{AccountId, Time};
use crate::store::{self, Range, Table};

/// How often the store is asked what is due.
const POLL: Duration = Duration::from_millis(250);
/// Plans that are renewed in one batch, so that requests never wait long behind them.
const AT_ONCE: usize = 128;

/// Where the timer stands in the table of renewals. An entry there is only a reminder: the account
/// itself says what is due, so one that is stale or read twice does no harm.
#[derive(Default)]
pub(super) struct Renewals {
    /// No entry lies before this. Starting there skips what has been deleted.
    floor: Time,
    next_poll: Time,
}

impl Renewals {
    /// `first` is the earliest reminder of the batch that has been sealed.
    pub(super) fn sealed(&mut self, first: Option<Time>) {
        self.floor = self.floor.min(first.unwrap_or(Time::MAX));
    }

    pub(super) fn renew(&mut self, state: &mut State) -> store::Result<()> {
        let now = state.base.now;
        if state.base.is_before(self.next_poll, POLL) || state.base.catalogs.latest() == 0 {
            return Ok(());
        }
        let mut due: Vec<(Vec<u8>, AccountId)> = Vec::new();
        let range = Range {
            from: self.floor.to_bytes().into(),
            to: Some(now.to_bytes().into()),
            backwards: false,
        };
        state.base.store.scan(Table::Renewals, range, &mut |key, value| {
            due.push((key.into(), store::decode(Table::Renewals, key, value)?));
            Ok(if due.len() < AT_ONCE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        match due.get(AT_ONCE - 1).and_then(|(key, _)| key.first_chunk()) {
            Some(last) => self.floor = Time::from_bytes(*last),
            None => (self.floor, self.next_poll) = (now, now + POLL),
        }
        for (key, id) in due {
            let is_done = state.chore(("renewal", &key), |state| {
                // It has been erased under another id.
                if !state.base.is_own(&id)? {
                    return Ok(());
                }
                if closure::is_due(&*state.base.known_account(&id)?, now) {
                    return closure::advance(state, id, |_| {}).map(drop);
                }
                let pricing = state.base.pricing(None)?;
                let mut holdings = state.load(Subscriber::Account(id), &[], &pricing)?;
                aggregator::renew(&mut holdings, state.base.context(&pricing));
                state.keep(holdings, None, &pricing)
            })?;
            match key.first_chunk().filter(|_| !is_done) {
                Some(time) => {
                    (self.floor, self.next_poll) = (self.floor.min(Time::from_bytes(*time)), now)
                }
                None => state.base.batch.delete(Table::Renewals, &key),
            }
        }
        Ok(())
    }
}
