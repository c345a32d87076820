//! What passes between the core and a network access server (NAS): a client that is given its limits
//! at a login, and from then on only reports running totals.

use minicbor::{Decode, Encode};
use xxhash_rust::xxh3::xxh3_128;

use super::{AccountId, SessionId, Text, Time};

/// Seconds, and then octets.
pub(crate) type Pair<T> = [T; 2];

/// A NAS, and its own names for one of its sessions.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Nas {
    /// Where its packets come from.
    #[n(0)]
    pub(crate) address: Text,
    /// Tells apart those behind one address. It may be empty, as may the next two.
    #[n(1)]
    pub(crate) name: Text,
    #[n(2)]
    pub(crate) user: Text,
    #[n(3)]
    pub(crate) session: Text,
    /// `session` is a SIP Call-ID. `user` may then be either party.
    #[n(4)]
    pub(crate) has_call_id: bool,
    /// The subscriber's IPv4 address, if it has one.
    #[n(5)]
    pub(crate) framed: Option<[u8; 4]>,
}

impl Nas {
    /// What all its sessions have in common.
    pub(crate) fn client(&self) -> Text {
        let space = if self.name.is_empty() { "" } else { " " };
        Text::from_iter([&self.address, space, &self.name])
    }

    /// What a login and its accounting have in common, if the NAS echoes nothing.
    pub(crate) fn user_at_address(&self) -> Text {
        Text::from_iter([&self.address, "\n", &self.user])
    }

    /// Under what the session's totals are stored, so the hash must never change.
    pub(crate) fn key(&self) -> TallyKey {
        let user = if self.has_call_id { "" } else { &self.user };
        let all = [&*self.address, &self.name, &self.session, user].join("\n");
        TallyKey(xxh3_128(all.as_bytes()).to_le_bytes())
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct TallyKey(#[cbor(n(0), with = "minicbor::bytes")] [u8; 16]);

impl AsRef<[u8]> for TallyKey {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub(crate) enum NasEvent {
    #[n(0)]
    Login,
    #[n(1)]
    Start,
    #[n(2)]
    Interim,
    #[n(3)]
    Stop,
    /// A call was not answered.
    #[n(4)]
    Failed,
    /// The funds or the terms have changed. A NAS cannot be asked to report, so the server does.
    #[n(5)]
    Review,
    /// The NAS has confirmed that it slows the subscriber down.
    #[n(6)]
    Restricted,
    /// The limit has passed, at a NAS that sends no Stop then.
    #[n(7)]
    Cut,
    /// The NAS has confirmed new limits.
    #[n(8)]
    Changed,
}

/// What a NAS can be made to do.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Abilities {
    /// The limits that it takes at a login, and those that it lets us change later.
    #[n(0)]
    pub(crate) limits: Pair<bool>,
    #[n(1)]
    pub(crate) changes: Pair<bool>,
    /// The filters of a final action that it can apply.
    #[n(2)]
    pub(crate) filters: Vec<String>,
    /// Its sessions are calls, which ring before they start.
    #[n(3)]
    pub(crate) has_calls: bool,
    /// It may end a session at its limit without a Stop.
    #[n(4)]
    pub(crate) cuts_silently: bool,
}

/// Goes with a credit request. The ledger finds that request's session, kind and usage from it.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct NasReport {
    #[n(0)]
    pub(crate) event: NasEvent,
    #[n(1)]
    pub(crate) key: TallyKey,
    /// The session that its login has begun, if the NAS says so.
    #[n(2)]
    pub(crate) login: Option<SessionId>,
    #[n(3)]
    pub(crate) seconds: Option<u32>,
    /// In each direction.
    #[n(4)]
    pub(crate) octets: [u64; 2],
    /// Otherwise the counters have 32 bits, and wrap.
    #[n(5)]
    pub(crate) has_gigawords: bool,
    /// When it happened, by the clock of the NAS.
    #[n(6)]
    pub(crate) stamp: Option<Time>,
    /// For how many seconds the NAS has been trying to send it.
    #[n(7)]
    pub(crate) delay: u32,
    #[n(8)]
    pub(crate) abilities: Abilities,
}

impl NasReport {
    pub(crate) fn new(event: NasEvent, nas: &Nas, abilities: Abilities) -> Self {
        let (login, seconds, octets, has_gigawords, stamp, delay) = Default::default();
        Self {
            event,
            key: nas.key(),
            login,
            seconds,
            octets,
            has_gigawords,
            stamp,
            delay,
            abilities,
        }
    }

    pub(crate) fn moment(&self, arrived: Time) -> Time {
        self.stamp.unwrap_or(arrived.less_seconds(self.delay.into()))
    }
}

/// What a NAS is to do with a session.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Allowance {
    #[n(0)]
    pub(crate) session: SessionId,
    #[n(1)]
    pub(crate) account: Option<AccountId>,
    #[n(2)]
    pub(crate) verdict: Verdict,
    /// Its limits, counted from its start, and from now.
    #[n(3)]
    pub(crate) totals: Pair<Option<u64>>,
    #[n(4)]
    pub(crate) left: Pair<Option<u64>>,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Verdict {
    #[n(0)]
    GoOn,
    /// The limits are new.
    #[n(1)]
    Change,
    /// It is to apply this filter.
    #[n(2)]
    Restrict(#[n(0)] String),
    #[n(3)]
    End,
}
