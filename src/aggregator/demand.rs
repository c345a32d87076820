//! Server-initiated requests: asking a session's client to report, or to stop.

use std::time::Duration;

use minicbor::{Decode, Encode};

use super::shortfall::Shortfall;
use crate::model::Time;

/// The pause before the first repeat; it doubles up to the second.
const PAUSES: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(30)];
/// A grant is idle once its client has been silent for this long.
const IDLE: Duration = Duration::from_secs(2);
/// No session's grants are reclaimed more often than this.
const RECLAIM_EVERY: Duration = Duration::from_secs(30);

/// A later one takes the place of an earlier one that is pending.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(index_only)]
pub(crate) enum Demand {
    /// Report, since another session of the account is short.
    #[n(0)]
    Reclaim,
    /// Report, since the funds, the price or a limit have changed.
    #[n(1)]
    Report,
    #[n(2)]
    Stop,
}

/// A demand that the client has not yet acknowledged.
#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub(crate) struct Pending {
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

/// What we have asked, or are asking, of one session's client.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Demands {
    #[n(0)]
    pub(crate) pending: Option<Pending>,
    /// What has been sent since the client last asked of us.
    #[n(1)]
    pub(super) sent: Option<Demand>,
    /// When its grants were last reclaimed.
    #[n(2)]
    pub(super) reclaimed: Time,
    /// It has been told to stop, and is granted nothing more.
    #[n(3)]
    pub(super) stopped: bool,
    /// What the session lacks for which its grants were last reclaimed, if that has TICA.
    #[n(4)]
    pub(super) shortfall: Option<Shortfall>,
}

impl Demands {
    /// `heard` is when the client last spoke.
    pub(super) fn make(&mut self, demand: Demand, heard: Time, now: Time) {
        if self.stopped || self.pending.is_some_and(|pending| pending.demand > demand) {
            return;
        }
        let mut due = now;
        match demand {
            Demand::Reclaim if now < self.reclaimed + RECLAIM_EVERY => return,
            Demand::Reclaim => {
                (self.reclaimed, self.shortfall, due) = (now, None, now.max(heard + IDLE));
            }
            Demand::Report => {}
            Demand::Stop => self.stopped = true,
        }
        self.pending = Some(Pending { demand, issued: now, due, tries: 0 });
    }

    /// Says what is wanted of the grants, if they have been reclaimed just `now`.
    pub(crate) fn note_shortfall(&mut self, shortfall: Option<&Shortfall>, now: Time) {
        if self.reclaimed == now {
            self.shortfall = shortfall.cloned();
        }
    }

    /// Notes that the pending demand is being sent, and when to send it again.
    pub(crate) fn send(&mut self, now: Time) -> Option<Pending> {
        let pending = self.pending.as_mut()?;
        pending.due =
            now + PAUSES[1].min(PAUSES[0].saturating_mul(2_u32.saturating_pow(pending.tries)));
        pending.tries = pending.tries.saturating_add(1);
        self.sent = self.sent.max(Some(pending.demand));
        Some(*pending)
    }

    /// Has a demand that was sent in vain sent again at once.
    pub(crate) fn hurry(&mut self, now: Time) {
        if let Some(pending) = self.pending.as_mut().filter(|pending| pending.tries > 0) {
            pending.due = now;
        }
    }

    /// The client has reported on all that it holds.
    pub(super) fn met(&mut self) {
        self.pending.take_if(|pending| pending.demand != Demand::Stop);
    }
}
