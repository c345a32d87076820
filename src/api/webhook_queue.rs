//! Which events one receiver is called with next.
//!
//! The events of an account keep their order, and accounts take turns. So an event that is refused
//! holds up only the later ones of its own account.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use crate::model::{AccountId, Serial};

/// Calls that may be under way. Half of them may be repeats.
const CALLS: usize = 16;
/// The pause after a failure starts at a second, and doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

#[derive(Default)]
struct Events {
    ids: VecDeque<Serial>,
    /// In a row.
    failures: u32,
}

pub(super) struct Call {
    pub(super) event: Serial,
    /// How many calls for its account have failed in a row.
    pub(super) failures: u32,
    account: AccountId,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    Done,
    Failed,
    GivenUp,
}

/// Each account with events is in `ready`, in `paused`, or has a call under way.
#[derive(Default)]
pub(super) struct Queue {
    events: HashMap<AccountId, Events>,
    ready: VecDeque<AccountId>,
    paused: BTreeSet<(Instant, AccountId)>,
    calls: usize,
    repeats: usize,
}

impl Queue {
    pub(super) fn add(&mut self, account: &AccountId, event: Serial) {
        let events = self.events.entry(account.clone()).or_insert_with(|| {
            self.ready.push_back(account.clone());
            Events::default()
        });
        events.ids.push_back(event);
    }

    pub(super) fn next(&mut self, now: Instant) -> Option<Call> {
        let is_due = self.paused.first().is_some_and(|(until, _)| *until <= now);
        let account = match () {
            () if self.calls >= CALLS => return None,
            () if is_due && self.repeats < CALLS / 2 => self.paused.pop_first()?.1,
            () => self.ready.pop_front()?,
        };
        let Events { ids, failures } = self.events.get(&account)?;
        self.calls += 1;
        self.repeats += usize::from(*failures > 0);
        Some(Call { event: *ids.front()?, failures: *failures, account })
    }

    pub(super) fn end(
        &mut self,
        Call { account, failures, .. }: Call,
        outcome: Outcome,
        now: Instant,
    ) {
        self.calls -= 1;
        self.repeats -= usize::from(failures > 0);
        let Some(events) = self.events.get_mut(&account) else { return };
        events.failures = if outcome == Outcome::Done { 0 } else { failures.saturating_add(1) };
        if outcome != Outcome::Failed {
            events.ids.pop_front();
        }
        match outcome {
            _ if events.ids.is_empty() => drop(self.events.remove(&account)),
            Outcome::Done => self.ready.push_back(account),
            Outcome::GivenUp => drop(self.paused.insert((now, account))),
            Outcome::Failed => {
                let pause = LONGEST_PAUSE.min(Duration::from_secs(1 << failures.min(9)));
                self.paused.insert((now + pause, account));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accounts_whose_events_fail_leave_room_for_a_new_one() {
        let (mut queue, now) = (Queue::default(), Instant::now());
        let event = |number: u32| format!("{number:x}").parse::<Serial>().unwrap();
        for number in 0..200 {
            queue.add(&(number % 100).to_string().parse().unwrap(), event(number));
        }
        let mut tried = Vec::new();
        while let Some(call) = queue.next(now) {
            tried.push(call.event);
            queue.end(call, Outcome::Failed, now);
        }
        assert_eq!(tried, Vec::from_iter((0..100).map(event)));

        let later = now + Duration::from_secs(1);
        assert_eq!(std::iter::from_fn(|| queue.next(later)).count(), 8);
        queue.add(&"ada".parse().unwrap(), event(999));
        assert_eq!(queue.next(later).map(|call| call.event), Some(event(999)));
    }
}
