//! When the server speaks first: asking a session's client to report, or to stop.

use std::time::Duration;

use minicbor::{Decode, Encode};

use super::Session;
use crate::model::Time;

/// The pause before the first repeat; it doubles up to the second.
const PAUSES: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(30)];
/// A reservation is idle once its client has been silent for this long.
const IDLE: Duration = Duration::from_secs(2);
/// No session is asked to give way more often than this.
const RECLAIM_EVERY: Duration = Duration::from_secs(30);

/// A later one takes the place of an earlier one that is pending.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(index_only)]
pub(crate) enum Demand {
    /// Report, since another session of the account is short.
    #[n(0)]
    Yield,
    /// Report, since the funds, the price or a limit have changed.
    #[n(1)]
    Report,
    #[n(2)]
    Stop,
}

/// A demand that the client has not yet acknowledged.
#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub(crate) struct Summons {
    #[n(0)]
    pub(crate) demand: Demand,
    /// Tells this one from the next, when its answer comes.
    #[n(1)]
    pub(crate) issued: Time,
    /// When it is to be sent, or sent again.
    #[n(2)]
    pub(crate) due: Time,
    /// How often it has been sent.
    #[n(3)]
    pub(crate) tries: u32,
}

impl Session {
    pub(crate) fn summon(&mut self, demand: Demand, now: Time) {
        if self.offline
            || self.stopped
            || !self.is_open()
            || self.summons.is_some_and(|pending| pending.demand > demand)
        {
            return;
        }
        let mut due = now;
        match demand {
            Demand::Yield if self.reserved().is_zero() || now < self.yielded + RECLAIM_EVERY => {
                return;
            }
            Demand::Yield => (self.yielded, due) = (now, now.max(self.heard + IDLE)),
            Demand::Report => {}
            Demand::Stop => self.stopped = true,
        }
        self.summons = Some(Summons { demand, issued: now, due, tries: 0 });
    }

    /// Notes that its summons is being sent, and when to send it again.
    pub(crate) fn send_summons(&mut self, now: Time) -> Option<Summons> {
        let summons = self.summons.as_mut()?;
        summons.due =
            now + PAUSES[1].min(PAUSES[0].saturating_mul(2_u32.saturating_pow(summons.tries)));
        summons.tries = summons.tries.saturating_add(1);
        self.prompted = self.prompted.max(Some(summons.demand));
        Some(*summons)
    }

    /// Has a summons that was sent in vain sent again at once.
    pub(crate) fn hurry_summons(&mut self, now: Time) {
        self.summons
            .iter_mut()
            .filter(|summons| summons.tries > 0)
            .for_each(|summons| summons.due = now);
    }

    /// Whether more funds would give one of its services more.
    pub(crate) fn is_short(&self) -> bool {
        self.services.iter().any(|service| service.short)
    }
}
