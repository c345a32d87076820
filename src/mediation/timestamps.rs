//! Which of the times in a request are believed.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use hashlink::LruCache;

use crate::model::{CreditRequest, Origin, SessionId, Time};

/// 2020 begins. A time before that comes from a clock that was never set.
pub(super) const EARLIEST_SECONDS: i64 = 1_577_836_800;
/// A credit request is sent as it is made, so its time differs from ours by no more than this.
const FAR: Duration = Duration::from_secs(300);
const QUIET: Duration = Duration::from_secs(3600);
const PEERS: usize = 1_000;
/// A record of one that is forgotten, or begun before a restart, counts by its arrival.
const SESSIONS: usize = 100_000;

pub(super) struct Timestamps {
    /// The peers that the log has named, and since when.
    named: Mutex<(Time, HashSet<String>)>,
    /// By how many microseconds the records of an accounting session are shifted to our clock.
    shifts: Mutex<LruCache<SessionId, i64>>,
}

impl Timestamps {
    pub(super) fn new() -> Self {
        Self { named: Mutex::default(), shifts: LruCache::new(SESSIONS).into() }
    }

    /// Takes out the times that ours is to replace. Records keep their distance, which is a call's length.
    pub(super) fn vet(&self, request: &mut CreditRequest, ignores_all: bool) {
        let is_wrong = |time: &Time| ignores_all || time.seconds() < EARLIEST_SECONDS;
        if let Some(at) = request.at.filter(|_| !ignores_all) {
            let now = crate::engine::now();
            let may_be_late =
                (request.offline || request.is_retransmitted) && at.seconds() >= EARLIEST_SECONDS;
            if at.since(now) > FAR || (now.since(at) > FAR && !may_be_late) {
                self.tell(request, at, now);
            }
        }
        let shift = request.at.filter(|at| request.offline && is_wrong(at)).map(|at| {
            let mut shifts = self.shifts.lock().unwrap_or_else(PoisonError::into_inner);
            let shift = shifts.get(&request.session).copied();
            let shift = shift.unwrap_or_else(|| crate::engine::now().micros() - at.micros());
            shifts.insert(request.session.clone(), shift);
            shift
        });
        let began = request.services.iter_mut().map(|service| &mut service.began);
        for time in began.chain([&mut request.at, &mut request.answered]) {
            if let Some(wrong) = time.filter(is_wrong) {
                *time = shift.map(|shift| Time::from_micros(wrong.micros() + shift));
            }
        }
    }

    fn tell(&self, request: &CreditRequest, at: Time, now: Time) {
        let Some(Origin::Diameter { host, .. }) = &request.origin else { return };
        let (since, named) = &mut *self.named.lock().unwrap_or_else(PoisonError::into_inner);
        if now.since(*since) > QUIET {
            (*since, *named) = (now, HashSet::new());
        }
        if named.len() < PEERS && named.insert(host.to_string()) {
            let outcome = match at.seconds() < EARLIEST_SECONDS {
                true => "was never set, so ours takes its place",
                false => {
                    "is far off, and decides its prices; set it, or give the peer timestamps = false"
                }
            };
            tracing::warn!(host = &**host, timestamp = %at, "a peer's clock {outcome}");
        }
    }
}
