//! When requests are refused for overload.

use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};

use super::COMMANDS_IN_FLIGHT;
use crate::model::Time;

/// With this many waiting, no new session or event is taken.
const BACKLOG_FOR_NEW: usize = 1024;
/// A burst is no overload. For this long its requests only wait.
const BURST_MICROS: i64 = 250_000;
/// A lull that is shorter than this, since the last refusal, does not end an overload.
const LULL_MICROS: i64 = 1_000_000;
/// A sender with fewer unanswered requests than this is never the cause.
const FEW: usize = 8;

#[derive(Default)]
pub(super) struct Admission {
    /// Since when the backlog has been long, or 0.
    crowded_since: AtomicI64,
    last_refused: AtomicI64,
    /// The most that one sender has had unanswered lately, and when.
    heaviest: (AtomicUsize, AtomicI64),
}

impl Admission {
    /// New sessions are refused long before the reports of open ones, which carry money that is owed.
    /// The sender has `own` of the backlog.
    pub(super) fn refuses(
        &self,
        (backlog, own): (usize, usize),
        is_new: bool,
        now: impl FnOnce() -> Time,
    ) -> bool {
        let since = self.crowded_since.load(Ordering::Relaxed);
        if backlog < BACKLOG_FOR_NEW {
            let is_over = || {
                (now().micros() - self.last_refused.load(Ordering::Relaxed)).abs() >= LULL_MICROS
            };
            if since != 0 && backlog < BACKLOG_FOR_NEW / 8 && is_over() {
                self.crowded_since.store(0, Ordering::Relaxed);
            }
            return false;
        }
        let now = now().micros();
        if since == 0 {
            self.crowded_since.store(now, Ordering::Relaxed);
        }
        if !self.is_heavy((backlog, own), now) || since == 0 || (now - since).abs() < BURST_MICROS {
            return false;
        }
        self.last_refused.store(now, Ordering::Relaxed);
        is_new || backlog >= COMMANDS_IN_FLIGHT
    }

    /// Whether a sender has at least half as much waiting as the one with the most.
    fn is_heavy(&self, (backlog, own): (usize, usize), now: i64) -> bool {
        let (most, seen) = &self.heaviest;
        let heaviest = most.load(Ordering::Relaxed).min(backlog);
        if own >= heaviest || (now - seen.load(Ordering::Relaxed)).abs() >= BURST_MICROS {
            most.store(own, Ordering::Relaxed);
        }
        if own >= heaviest / 4 * 3 {
            seen.store(now, Ordering::Relaxed);
        }
        own >= FEW.max(heaviest / 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_backlog_refuses_new_sessions_first() {
        let admission = Admission::default();
        let ask = |backlog, second| {
            [true, false].map(|is_new| {
                admission.refuses((backlog, backlog), is_new, || Time::from_seconds(second))
            })
        };
        assert_eq!(
            [ask(8192, 1), ask(1024, 2), ask(1023, 2), ask(8192, 2)],
            [[false; 2], [true, false], [false; 2], [true; 2]]
        );
        assert_eq!([ask(0, 2), ask(1024, 2)], [[false; 2], [true, false]]);
        assert_eq!([ask(0, 3), ask(8192, 9)], [[false; 2]; 2]);
    }

    #[test]
    fn only_those_are_refused_who_make_the_backlog() {
        let admission = Admission::default();
        let ask = |own, second| admission.refuses((8192, own), true, || Time::from_seconds(second));
        assert_eq!(
            [ask(4000, 1), ask(4000, 2), ask(2000, 2), ask(1999, 2)],
            [false, true, true, false]
        );
        // The heaviest has gone, and many others have 100 each.
        assert_eq!([ask(100, 3), ask(100, 3), ask(7, 3)], [false, true, false]);
    }
}
