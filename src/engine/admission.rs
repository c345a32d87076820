//! When requests are refused for overload.

use std::sync::atomic::{AtomicI64, Ordering};

use super::COMMANDS_IN_FLIGHT;
use crate::model::Time;

/// With this many waiting, no new session or event is taken.
const BACKLOG_FOR_NEW: usize = 1024;
/// A burst is no overload. For this long its requests only wait.
const BURST_MICROS: i64 = 250_000;
/// A lull that is shorter than this, since the last refusal, does not end an overload.
const LULL_MICROS: i64 = 1_000_000;

#[derive(Default)]
pub(super) struct Admission {
    /// Since when the backlog has been long, or 0.
    crowded_since: AtomicI64,
    last_refused: AtomicI64,
}

impl Admission {
    /// New sessions are refused long before the reports of open ones, which carry money that is owed.
    pub(super) fn refuses(&self, backlog: usize, is_new: bool, now: impl FnOnce() -> Time) -> bool {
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
        if since == 0 || (now - since).abs() < BURST_MICROS {
            return false;
        }
        self.last_refused.store(now, Ordering::Relaxed);
        is_new || backlog >= COMMANDS_IN_FLIGHT
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lasting_backlog_refuses_new_sessions_first() {
        let admission = Admission::default();
        let ask = |backlog, second| {
            [true, false]
                .map(|is_new| admission.refuses(backlog, is_new, || Time::from_seconds(second)))
        };
        assert_eq!(
            [ask(8192, 1), ask(1024, 2), ask(1023, 2), ask(8192, 2)],
            [[false; 2], [true, false], [false; 2], [true; 2]]
        );
        assert_eq!([ask(0, 2), ask(1024, 2)], [[false; 2], [true, false]]);
        assert_eq!([ask(0, 3), ask(8192, 9)], [[false; 2]; 2]);
    }
}
