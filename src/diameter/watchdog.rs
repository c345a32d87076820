//! The watchdog of RFC 3539, section 3.4.1, without a clock: it is told what happened.

use std::time::Duration;

const JITTER_MILLISECONDS: u64 = 2000;

#[derive(Debug, Default)]
pub(super) struct Watchdog {
    /// Intervals that have passed since anything arrived.
    silent: u8,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Action {
    /// Send a Device-Watchdog-Request.
    Probe,
    /// The probe is unanswered; wait once more.
    Suspect,
    Close,
}

impl Watchdog {
    /// The time to wait: `base`, give or take two seconds, so that peers do not fall into step.
    pub(super) fn interval(base: Duration) -> Duration {
        let jitter = Duration::from_millis(fastrand::u64(..=2 * JITTER_MILLISECONDS));
        (base + jitter).saturating_sub(Duration::from_millis(JITTER_MILLISECONDS))
    }

    /// Any message shows that the peer is alive.
    pub(super) fn heard(&mut self) {
        self.silent = 0;
    }

    pub(super) fn elapsed(&mut self) -> Action {
        self.silent = self.silent.saturating_add(1);
        match self.silent {
            1 => Action::Probe,
            2 => Action::Suspect,
            _ => Action::Close,
        }
    }
}
