//! Which of the times in a request are believed.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use crate::model::{CreditRequest, Origin, Time};

/// 2020 begins. A time before that comes from a clock that was never set.
const EARLIEST_SECONDS: i64 = 1_577_836_800;
/// A credit request is sent as it is made, so its time differs from ours by no more than this.
const FAR: Duration = Duration::from_secs(300);
const QUIET: Duration = Duration::from_secs(3600);
const PEERS: usize = 1_000;

/// The peers that the log has named, and since when.
#[derive(Default)]
pub(super) struct Timestamps(Mutex<(Time, HashSet<String>)>);

impl Timestamps {
    /// Takes out the times that ours is to replace.
    pub(super) fn vet(&self, request: &mut CreditRequest, ignores_all: bool) {
        let is_wrong = |time: &mut Time| ignores_all || time.seconds() < EARLIEST_SECONDS;
        if let Some(at) = request.at.filter(|_| !ignores_all) {
            let now = crate::engine::now();
            let may_be_late =
                (request.offline || request.is_retransmitted) && at.seconds() >= EARLIEST_SECONDS;
            if at.since(now) > FAR || (now.since(at) > FAR && !may_be_late) {
                self.tell(request, at, now);
            }
        }
        let began = request.services.iter_mut().map(|service| &mut service.began);
        began
            .chain([&mut request.at, &mut request.answered])
            .for_each(|time| _ = time.take_if(is_wrong));
    }

    fn tell(&self, request: &CreditRequest, at: Time, now: Time) {
        let Some(Origin::Diameter { host, .. }) = &request.origin else { return };
        let (since, named) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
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
