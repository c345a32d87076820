//! What a session remembers of its NAS: the limits that it has been told, and when it must be heard of.

use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::model::{
    NasEvent, NasReport, Pair, Quantities, ServiceReply, TallyKey, Time, Unit, Units,
};

pub(super) const UNITS: Pair<Unit> = [Unit::Second, Unit::Octet];
/// How long a login waits for its accounting to start: of a network session, and of a call.
const LOGIN_PATIENCE: [Duration; 2] = [Duration::from_secs(60), Duration::from_secs(180)];
/// The same for the first interim report of one that has no limit of time.
const REPORT_PATIENCE: [Duration; 2] = [Duration::from_secs(3600), Duration::from_secs(86_400)];
/// How long after its limit a session's Stop is waited for, if its NAS may send none.
const STOP_PATIENCE: Duration = Duration::from_secs(5);
/// By how much a NAS may pass a limit before it is taken to ignore it.
const OVERRUN: Pair<u64> = [30, 1_000_000];
/// New limits are sent so often.
const TELLINGS: u8 = 4;

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Tracking {
    /// When its first request arrived.
    #[n(0)]
    pub(crate) opened: Time,
    /// When it started by our clock, and where its totals are, once its accounting has begun.
    #[n(1)]
    pub(crate) accounting: Option<(Time, TallyKey)>,
    #[n(2)]
    pub(super) used: Pair<u64>,
    /// Those that its NAS has been told, counted from its start.
    #[n(3)]
    pub(super) limits: Pair<Option<u64>>,
    /// Its NAS slows it down for lack of funds, and what it uses meanwhile is not charged.
    #[n(4)]
    pub(super) is_restricted: bool,
    /// When its latest accounting arrived.
    #[n(5)]
    pub(super) heard: Time,
    /// Its NAS has shown that it sends interim reports.
    #[n(6)]
    pub(super) reports: bool,
    /// When its time-out starts to run.
    #[n(7)]
    pub(super) silent_since: Option<Time>,
    /// When the server ends it: a login without accounting, one that is over, or one that its NAS has cut.
    #[n(8)]
    pub(crate) due: Option<Time>,
    /// It was refused at its login, or has been charged up to its cut.
    #[n(10)]
    pub(super) is_over: bool,
    /// Its latest request has said that it must end.
    #[n(11)]
    pub(super) must_end: bool,
    /// Its funds or terms have changed since its login.
    #[n(12)]
    pub(super) is_reviewed: bool,
    /// How often its NAS is still to be told of new limits, unless it confirms them.
    #[n(9)]
    pub(super) tellings: u8,
}

fn granted(service: &ServiceReply) -> Pair<Option<Units>> {
    let of = |unit| service.grant.filter(|own| own.unit == unit).map(|own| own.units);
    [of(Unit::Second), of(Unit::Octet).or(service.volume.map(|(units, _)| units))]
}

impl Tracking {
    /// Whether its grant is the server's own affair, and so can be made smaller.
    pub(super) fn has_no_limits(&self) -> bool {
        self.limits == [None; 2]
    }

    /// How long it has lasted within its limit, if its NAS sends no interim reports that would say so.
    pub(crate) fn unreported(&self, now: Time) -> Option<u32> {
        let (began, _) = self.accounting.filter(|_| !self.reports)?;
        now.since(began).as_secs().min(self.limits[0]?).try_into().ok()
    }

    /// Time and volume share the funds, so neither limit moves unless both can.
    pub(super) fn can_change(&self, report: &NasReport) -> bool {
        let is_movable =
            |place: usize| self.limits[place].is_none() || report.abilities.changes[place];
        report.event == NasEvent::Login
            || (is_movable(0)
                && is_movable(1)
                && (self.accounting.is_some() || report.event != NasEvent::Review))
    }

    pub(super) fn hear(&mut self, report: &NasReport, added: Quantities, arrived: Time) {
        self.used = [0, 1].map(|place| self.used[place].saturating_add(added.of(UNITS[place]).0));
        self.is_restricted |= report.event == NasEvent::Restricted;
        self.is_reviewed |= report.event == NasEvent::Review;
        if report.event == NasEvent::Changed {
            self.tellings = 0;
        }
        if matches!(report.event, NasEvent::Start | NasEvent::Interim | NasEvent::Stop) {
            let began = arrived.less_seconds(self.used[0].saturating_add(report.delay.into()));
            self.accounting.get_or_insert((began, report.key));
            self.reports |= report.event == NasEvent::Interim;
        }
    }

    /// Whether a limit has been passed by more than a NAS that keeps to it would.
    pub(super) fn is_overrun(&self) -> bool {
        (0..2).any(|place| {
            self.limits[place]
                .is_some_and(|own| self.used[place] > own.saturating_add(OVERRUN[place]))
        })
    }

    /// Whether a limit that cannot be changed is no longer covered. Where another part of the service has no
    /// limit, that may draw on the same funds.
    pub(super) fn is_uncovered(&self, report: &NasReport, service: &ServiceReply) -> bool {
        let granted = granted(service);
        let is_all_limited =
            (0..2).all(|place| granted[place].is_none() || self.limits[place].is_some());
        let is_short = |place: usize| {
            Some(granted[place]?.0 < self.limits[place]?.saturating_sub(self.used[place]))
        };
        !self.can_change(report)
            && is_all_limited
            && (0..2).any(|place| is_short(place) == Some(true))
    }

    /// Follows the grants with the limits, where the NAS can be told. Says whether it must be.
    pub(super) fn adjust(
        &mut self,
        report: &NasReport,
        service: &ServiceReply,
        is_open_ended: bool,
    ) -> bool {
        let granted = granted(service);
        let new =
            [0, 1].map(|place| granted[place].map(|own| own.0.saturating_add(self.used[place])));
        if report.event == NasEvent::Login {
            self.limits = [0, 1].map(|place| {
                new[place].filter(|_| report.abilities.limits[place] && !is_open_ended)
            });
            self.tellings = 0;
            return false;
        }
        // Without a reason, a limit is raised only once half of the grant lies beyond it.
        let has_reason =
            report.event == NasEvent::Review || service.grant.is_some_and(|own| own.last);
        let moves = |place: usize| {
            let ((old, new), granted) = self.limits[place].zip(new[place]).zip(granted[place])?;
            Some(new < old || (new > old && (has_reason || new - old > granted.0 / 2)))
        };
        if report.event != NasEvent::Changed
            && self.can_change(report)
            && (0..2).any(|place| moves(place) == Some(true))
        {
            self.limits =
                [0, 1].map(|place| self.limits[place].map(|old| new[place].unwrap_or(old)));
            self.tellings = TELLINGS;
        }
        let is_due = self.tellings > 0;
        self.tellings = self.tellings.saturating_sub(1);
        is_due
    }

    pub(super) fn left(&self, now: Time) -> Pair<Option<u64>> {
        let passed = self.accounting.map_or(0, |(began, _)| now.since(began).as_secs());
        let used = [self.used[0].max(passed), self.used[1]];
        [0, 1].map(|place| self.limits[place].map(|limit| limit.saturating_sub(used[place])))
    }

    /// A NAS that sends no interim reports is silent only after its limit (rule 15).
    pub(super) fn set_timers(&mut self, report: &NasReport, now: Time, timeout: Duration) {
        let kind = usize::from(report.abilities.has_calls);
        let end = self
            .accounting
            .zip(self.limits[0])
            .map(|((began, _), limit)| began + Duration::from_secs(limit));
        let is_report = matches!(report.event, NasEvent::Start | NasEvent::Interim);
        let gap = if is_report {
            now.since(std::mem::replace(&mut self.heard, now))
        } else {
            Duration::ZERO
        };
        self.silent_since = match self.accounting {
            None => Some(self.opened + LOGIN_PATIENCE[kind]),
            Some(_) if !self.reports => end.or(Some(self.heard + REPORT_PATIENCE[kind])),
            // Its own interval may be longer than the one that it was told.
            Some(_) if is_report => Some(now + gap.min(REPORT_PATIENCE[1])),
            Some(_) => self.silent_since,
        };
        self.due = match self.accounting {
            _ if self.is_over => Some(now),
            None => Some(self.opened + LOGIN_PATIENCE[kind].min(timeout)),
            Some(_) => {
                end.filter(|_| report.abilities.cuts_silently).map(|end| end + STOP_PATIENCE)
            }
        };
    }
}
