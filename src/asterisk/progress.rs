//! The arithmetic of one call: what is used, what is granted, and when to ask again.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::diameter::credit::{self, Request, Verdict};
use crate::diameter::result;

/// The most seconds in one report of what was lent. The server disputes a hundred quotas at once.
const LATE_REPORT: u64 = 100;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Progress {
    pub(super) answered: Option<SystemTime>,
    /// How long it was talked, once it is over.
    pub(super) length: Option<Duration>,
    /// Seconds that have been reported, and the seconds from the answer at which the credit ends.
    reported: u64,
    limit: u64,
    /// The seconds from the answer up to which it may go on without a grant.
    #[serde(default)]
    lent: u64,
    #[serde(default)]
    pub(super) is_warned: bool,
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
        Duration::from_secs(self.allowed()).saturating_sub(self.talked(now))
    }

    fn allowed(&self) -> u64 {
        self.limit.max(self.lent)
    }

    /// Lets the call go on for `more` after its grant, until the pending request is answered.
    /// Says whether that has changed its limit.
    pub(super) fn lend(&mut self, more: Option<Duration>) -> bool {
        let more = more.filter(|_| !self.last);
        more.inspect(|more| self.lent = self.lent.max(self.limit + more.as_secs())).is_some()
    }

    /// When the caller is to hear that the money ends, if that is still to come.
    pub(super) fn warning(&self, before: Duration) -> Option<SystemTime> {
        let answered = self.answered.filter(|_| self.last && !self.is_warned)?;
        // At the answer itself nobody is bridged yet.
        Some(
            answered
                + Duration::from_secs(self.allowed())
                    .saturating_sub(before)
                    .max(Duration::from_secs(1)),
        )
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
        let all = seconds_begun(self.length.unwrap_or_else(|| self.talked(now)))
            .clamp(self.reported, self.allowed());
        let total = all.min(self.limit.max(self.reported + LATE_REPORT));
        let kind = if total < all { credit::UPDATE } else { kind };
        // A late report is priced by the time when its usage ended.
        let end =
            self.answered.map_or(now, |answered| now.min(answered + Duration::from_secs(total)));
        let time =
            end.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed();
        let used = (kind != credit::INITIAL).then_some(total - self.reported);
        self.pending =
            Some(Request { kind, number: self.next_number, asked: None, used, time, again: false });
        self.next_number += 1;
    }

    /// Takes the answer to the pending request. After a refusal the call has what it has paid for,
    /// and owes what it has used of a loan.
    pub(super) fn answer(&mut self, verdict: &Verdict, now: SystemTime) {
        let talked = seconds_begun(self.length.unwrap_or_else(|| self.talked(now)));
        let old_limit = self.limit;
        let borrowed = if talked > old_limit { talked.min(self.lent) } else { 0 };
        self.reported += self.pending.take().and_then(|request| request.used).unwrap_or(0);
        let granted = verdict
            .granted
            .filter(|_| verdict.result == result::SUCCESS)
            .unwrap_or(0)
            .min(u32::MAX.into());
        (self.limit, self.last) = (self.reported + granted, verdict.last || granted == 0);
        self.is_warned &= self.limit <= old_limit;
        if self.last || self.limit > talked {
            self.lent = borrowed;
        }
        self.expires = verdict
            .validity_seconds
            .filter(|_| granted > 0)
            .map(|seconds| now + Duration::from_secs(seconds.max(1).into()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(milliseconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds)
    }

    fn grant(seconds: u64, last: bool) -> Verdict {
        let (result, granted) = (result::SUCCESS, Some(seconds));
        Verdict {
            result,
            granted,
            last,
            validity_seconds: None,
            cost: None,
            balance: None,
            breakout: None,
        }
    }

    #[test]
    fn what_was_lent_is_reported_in_parts_and_in_full_whatever_the_server_answers() {
        let mut call = Progress::default();
        call.ask(credit::INITIAL, at(0));
        call.lend(Some(Duration::from_secs(600)));
        call.answered = Some(at(10_000));
        assert_eq!(call.left(at(20_000)), Duration::from_secs(590));
        call.answer(&grant(0, true), at(259_500));
        assert_eq!(call.left(at(259_500)), Duration::from_millis(500));
        call.length = Some(Duration::from_millis(250_040));
        let reports = [(); 3].map(|()| {
            call.ask(credit::TERMINATION, at(900_000));
            let request = call.pending.unwrap();
            call.answer(&grant(0, true), at(900_000));
            (request.kind, request.used.unwrap(), request.time)
        });
        assert_eq!(
            reports,
            [
                (credit::UPDATE, 100, 110),
                (credit::UPDATE, 100, 210),
                (credit::TERMINATION, 50, 260)
            ]
        );
    }

    #[test]
    fn a_call_is_charged_for_each_second_begun_and_never_past_its_credit() {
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
