//! Turns the running totals of a NAS into usage that counts once.
//!
//! Reports come twice, late and out of order, and a NAS uses its session ids again after a reboot. So
//! a [`Tally`] has a run for each of the latest sessions under one id. Where a report could be an old
//! one or a new session's, it is taken for the old one: it is better to charge too little than twice.

use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::model::{AccountId, NasEvent, NasReport, Quantities, SessionId, Time, Units};

const RUNS: usize = 4;
/// By how many seconds a NAS's times may disagree with each other.
const JITTER: u64 = 2;
/// A NAS gives up sending the same packet again within this time.
const RESENDING: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Tally {
    /// The latest last.
    #[n(0)]
    runs: Vec<Run>,
    #[n(1)]
    pub(crate) account: Option<AccountId>,
}

#[derive(Debug, Clone, Encode, Decode)]
struct Run {
    #[n(0)]
    session: SessionId,
    /// By the clock of the NAS if it `is_stamped`, and otherwise by ours.
    #[n(1)]
    began: Time,
    #[n(2)]
    latest: Time,
    #[n(3)]
    is_stamped: bool,
    /// A report has said how long it has lasted. Until then that follows from the times.
    #[n(4)]
    has_length: bool,
    #[n(5)]
    has_start: bool,
    #[n(6)]
    is_stopped: bool,
    #[n(7)]
    restart: Option<Restart>,
    #[n(8)]
    seconds: u64,
    #[n(9)]
    octets: [u64; 2],
    /// How many of its reports have had news.
    #[n(10)]
    reports: u32,
    /// Its subscriber has logged in again under its id, since its totals last grew.
    #[n(11)]
    is_renewed: bool,
    /// What its Stop has said, which may be less than the totals.
    #[n(12)]
    stop: (u32, [u64; 2]),
}

/// What a further Start has said, since a run's totals last grew.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Encode, Decode)]
#[cbor(index_only)]
enum Restart {
    /// It may have been a repeat.
    #[n(0)]
    Possible,
    /// It came too late for one.
    #[n(1)]
    Likely,
}

/// What else speaks for a new session.
#[derive(Clone, Copy, Default)]
pub(crate) struct Evidence {
    /// A login of that user waits for its accounting.
    pub(crate) has_login: bool,
    /// The report names that login.
    pub(crate) is_named: bool,
    /// The NAS has said that the last session is over, though not by a Stop.
    pub(crate) is_lost: bool,
    /// Its id is a SIP Call-ID, and its Stop may come twice with different times.
    pub(crate) has_call_id: bool,
}

impl Run {
    fn shares_clock(&self, report: &NasReport) -> bool {
        self.is_stamped && report.stamp.is_some()
    }

    fn is_over_before(&self, report: &NasReport, began: Time) -> bool {
        self.shares_clock(report) && began.since(self.latest).as_secs() >= JITTER
    }

    fn has_stop(&self, report: &NasReport) -> bool {
        let (seconds, octets) = self.stop;
        report.seconds.is_none_or(|own| u64::from(own.abs_diff(seconds)) <= JITTER)
            && octets == report.octets
    }

    fn takes_start(&mut self, report: &NasReport, moment: Time, evidence: Evidence) -> bool {
        let is_old = self.shares_clock(report) && moment <= self.began;
        let (is_late, is_later) =
            (moment.since(self.latest) > RESENDING, self.is_over_before(report, moment));
        let is_over = self.is_stopped || evidence.is_lost;
        let is_new = match evidence.has_call_id {
            // A re-INVITE brings a Start too.
            true => evidence.has_login || (is_over && is_later),
            false => {
                (is_later && (self.has_start || is_late))
                    || (is_over
                        && self.has_start
                        && (evidence.has_login || is_late || self.is_renewed))
            }
        };
        if self.has_start && !is_old && self.restart != Some(Restart::Likely) {
            self.restart = Some(if is_late { Restart::Likely } else { Restart::Possible });
        }
        !evidence.is_named && (is_old || !is_new)
    }

    fn takes_totals(&self, report: &NasReport, began: Time, evidence: Evidence) -> bool {
        let (seconds, is_stop) = (
            report.seconds.filter(|_| self.has_length).map(u64::from),
            report.event == NasEvent::Stop,
        );
        let is_new = evidence.is_named
            || self.restart == Some(Restart::Likely)
            || self.is_over_before(report, began);
        if !self.is_stopped {
            // A Stop may leave out idle time, so less than before is no proof by itself.
            let is_lower = seconds.is_some_and(|own| own > 0 && own + JITTER < self.seconds);
            return !(is_lower && (is_new || (is_stop && self.restart.is_some())));
        }
        let is_same =
            self.shares_clock(report) && began.seconds().abs_diff(self.began.seconds()) <= JITTER;
        let is_beyond = is_stop || seconds.is_some_and(|own| own > self.seconds + JITTER);
        !evidence.is_named && (is_same || !(is_new || is_beyond))
    }

    /// What one direction's counter has gained.
    fn advance(&mut self, side: usize, report: &NasReport, is_newer: bool) -> u64 {
        let (old, said) = (self.octets[side], report.octets[side]);
        let low = |count: u64| count & u64::from(u32::MAX);
        let step = low(said.wrapping_sub(old));
        // A counter that has fallen has wrapped if that is the shorter way round (RFC 1982).
        let has_grown =
            if said >= low(old) { is_newer || old == low(old) } else { is_newer && step < 1 << 31 };
        self.octets[side] = match said {
            0 => old,
            _ if !report.has_gigawords && has_grown => old.saturating_add(step),
            // It was reset. What came before that is unknown.
            _ if is_newer && report.seconds.is_some() && report.event == NasEvent::Interim => said,
            _ => old.max(said),
        };
        self.octets[side].saturating_sub(old)
    }

    fn count(&mut self, report: &NasReport, moment: Time) -> Option<Quantities> {
        let (is_start, stops) = (
            report.event == NasEvent::Start,
            matches!(report.event, NasEvent::Stop | NasEvent::Cut) && !self.is_stopped,
        );
        if is_start && !std::mem::replace(&mut self.has_start, true) && !self.has_length {
            self.began = self.began.min(moment);
        }
        let seconds = match report.seconds.filter(|_| !is_start) {
            Some(said) => {
                self.has_length = true;
                said.into()
            }
            None if self.has_length => self.seconds,
            None if is_start || self.is_stopped => self.latest.since(self.began).as_secs(),
            None => moment.since(self.began).as_secs(),
        };
        let mut added =
            Quantities { seconds: Units(seconds) - Units(self.seconds), ..Quantities::default() };
        let is_newer = !is_start && (seconds > self.seconds || stops);
        if is_newer || (!is_start && seconds == self.seconds) {
            added.octets = (0..2).map(|side| Units(self.advance(side, report, is_newer))).sum();
        }
        if is_newer {
            (self.latest, self.restart) = (self.latest.max(moment), None);
            // A Stop may be the old session's, and have been overtaken by that login.
            self.is_renewed &= stops || report.event == NasEvent::Login;
        }
        if stops {
            self.stop = (report.seconds.unwrap_or(0), report.octets);
        }
        (self.seconds, self.is_stopped) = (self.seconds.max(seconds), self.is_stopped || stops);
        (!added.is_empty() || stops || self.reports == 0).then(|| {
            self.reports = self.reports.saturating_add(1);
            added
        })
    }
}

impl Tally {
    /// The session of the latest run, and whether that has stopped.
    pub(crate) fn last(&self) -> Option<(&SessionId, bool)> {
        self.runs.last().map(|run| (&run.session, run.is_stopped))
    }

    pub(crate) fn has(&self, session: &SessionId) -> bool {
        self.runs.iter().any(|run| run.session == *session)
    }

    pub(crate) fn note_login(&mut self) {
        self.runs.last_mut().into_iter().for_each(|run| run.is_renewed = true);
    }

    /// The session that a report is of, unless it is the first of a new one.
    pub(crate) fn session_of(
        &mut self,
        report: &NasReport,
        moment: Time,
        evidence: Evidence,
    ) -> Option<SessionId> {
        let (is_start, began) = (
            report.event == NasEvent::Start,
            moment.less_seconds(report.seconds.unwrap_or(0).into()),
        );
        let last = self.runs.last()?;
        let mut all = self.runs.iter().rev();
        if evidence.has_call_id && !is_start {
            return Some(all.find(|run| !run.is_stopped).unwrap_or(last).session.clone());
        }
        let is_named = |run: &&Run| Some(&run.session) == report.login.as_ref();
        let is_repeat = |run: &&Run| {
            (report.event == NasEvent::Stop && run.is_stopped && !evidence.is_named)
                && run.has_stop(report)
                && !run.is_over_before(report, began)
        };
        let is_earlier = last.shares_clock(report) && last.began.since(moment).as_secs() >= JITTER;
        let known = (all
            .clone()
            .find(is_named)
            .filter(|run| !(last.is_renewed && run.session == last.session)))
        .or_else(|| all.clone().find(is_repeat))
        .or_else(|| all.find(|run| is_earlier && run.began <= moment));
        if let Some(run) = known {
            return Some(run.session.clone());
        }
        let last = self.runs.last_mut()?;
        let is_taken = match is_start {
            true => last.takes_start(report, moment, evidence),
            false => last.takes_totals(report, began, evidence),
        };
        let session =
            (is_taken || (last.is_renewed && !evidence.has_login)).then(|| last.session.clone())?;
        // What was taken for a renewal was the login after a reboot, so that session goes on from zero.
        if !is_taken {
            self.begin(session.clone(), report, moment);
        }
        Some(session)
    }

    pub(crate) fn begin(&mut self, session: SessionId, report: &NasReport, moment: Time) {
        self.runs.drain(..self.runs.len().saturating_sub(RUNS - 1));
        self.runs.reserve_exact(1);
        self.runs.push(Run {
            session,
            began: moment.less_seconds(report.seconds.unwrap_or(0).into()),
            latest: moment,
            is_stamped: report.stamp.is_some(),
            has_length: false,
            has_start: false,
            is_stopped: false,
            restart: None,
            is_renewed: false,
            stop: Default::default(),
            seconds: 0,
            octets: [0; 2],
            reports: 0,
        });
    }

    /// The usage that a report adds to its session, and a number for it. `None` if it has no news.
    pub(crate) fn count(
        &mut self,
        session: &SessionId,
        report: &NasReport,
        moment: Time,
    ) -> Option<(Quantities, u32)> {
        let run = self.runs.iter_mut().rfind(|run| run.session == *session)?;
        run.count(report, moment).map(|added| (added, run.reports))
    }
}
