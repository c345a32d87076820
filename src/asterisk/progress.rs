//! The arithmetic of one call: what is used, what is granted, and when to ask again.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::diameter::credit::{self, Request, Verdict};
use crate::diameter::result;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Progress {
    pub(super) answered: Option<SystemTime>,
    /// How long it was talked, once it is over.
    pub(super) length: Option<Duration>,
    /// Seconds that have been reported, and the seconds from the answer at which the credit ends.
    reported: u64,
    limit: u64,
    /// No grant follows this one.
    last: bool,
    /// When the grant's validity ends.
    expires: Option<SystemTime>,
    next_number: u32,
    /// A request whose answer has not come. It is sent again as it is, so that it counts once.
    pub(super) pending: Option<Request>,
}

/// A second that has begun is owed.
fn seconds_begun(time: Duration) -> u64 {
    time.as_secs() + u64::from(time.subsec_nanos() > 0)
}

impl Progress {
    pub(super) fn talked(&self, now: SystemTime) -> Duration {
        self.answered.and_then(|answered| now.duration_since(answered).ok()).unwrap_or_default()
    }

    /// How much longer Asterisk may let the call run. While it rings, that is the whole grant.
    pub(super) fn left(&self, now: SystemTime) -> Duration {
        Duration::from_secs(self.limit).saturating_sub(self.talked(now))
    }

    /// When to ask for the next grant, if ever.
    pub(super) fn renewal(&self, renew_before: Duration) -> Option<SystemTime> {
        let (grant, limit) =
            (Duration::from_secs(self.limit - self.reported), Duration::from_secs(self.limit));
        let used_up = self
            .answered
            .filter(|_| !self.last)
            .map(|answered| answered + limit - renew_before.min(grant / 2));
        used_up.into_iter().chain(self.expires).min()
    }

    /// Makes the next request the pending one. Asterisk ends a call a moment after its limit, and
    /// that moment is not charged.
    pub(super) fn ask(&mut self, kind: u32, now: SystemTime) {
        let total = seconds_begun(self.length.unwrap_or_else(|| self.talked(now)))
            .clamp(self.reported, self.limit);
        let time =
            now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed();
        let used = (kind != credit::INITIAL).then_some(total - self.reported);
        self.pending =
            Some(Request { kind, number: self.next_number, asked: None, used, time, again: false });
        self.next_number += 1;
    }

    /// Takes the answer to the pending request. After a refusal the call has what it has paid for.
    pub(super) fn answer(&mut self, verdict: &Verdict, now: SystemTime) {
        self.reported += self.pending.take().and_then(|request| request.used).unwrap_or(0);
        let granted = verdict
            .granted
            .filter(|_| verdict.result == result::SUCCESS)
            .unwrap_or(0)
            .min(u32::MAX.into());
        (self.limit, self.last) = (self.reported + granted, verdict.last || granted == 0);
        self.expires = verdict
            .validity_seconds
            .filter(|_| granted > 0)
            .map(|seconds| now + Duration::from_secs(seconds.max(1).into()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_is_charged_for_each_second_begun_and_never_past_its_credit() {
        let at = |milliseconds| SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds);
        let grant = |seconds, last| Verdict {
            result: result::SUCCESS,
            granted: Some(seconds),
            last,
            validity_seconds: None,
            cost: None,
        };
        let mut call = Progress::default();
        call.ask(credit::INITIAL, at(0));
        call.answer(&grant(20, false), at(0));
        assert_eq!(
            (call.left(at(9000)), call.renewal(Duration::from_secs(5))),
            (Duration::from_secs(20), None)
        );

        call.answered = Some(at(10_000));
        assert_eq!(call.renewal(Duration::from_secs(5)), Some(at(25_000)));
        call.ask(credit::UPDATE, at(25_001));
        assert_eq!(call.pending.unwrap().used, Some(16));
        call.answer(&grant(7, true), at(25_002));
        assert_eq!(
            (call.left(at(26_000)), call.renewal(Duration::from_secs(5))),
            (Duration::from_secs(7), None)
        );

        call.length = Some(Duration::from_millis(23_040));
        call.ask(credit::TERMINATION, at(33_040));
        assert_eq!(call.pending.map(|request| (request.number, request.used)), Some((2, Some(7))));
    }
}
