//! The answer to a request for credit. It is stored, to be given again to a duplicate.

use minicbor::{Decode, Encode};

use super::{Amount, ServiceKey, Time, Unit, Units};

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct CreditReply {
    /// Speaks for the whole session; `None` is success.
    #[n(0)]
    pub(crate) refusal: Option<Refusal>,
    /// Whether the services are answered apart, as they were asked for.
    #[n(1)]
    pub(crate) multiple: bool,
    #[n(2)]
    pub(crate) services: Vec<ServiceReply>,
    /// What the session has cost so far, or what the event costs.
    #[n(3)]
    pub(crate) cost: Option<Amount>,
    /// The answer to a balance check.
    #[n(4)]
    pub(crate) enough_credit: Option<bool>,
}

impl CreditReply {
    pub(crate) fn refused(refusal: Refusal) -> Self {
        Self { refusal: Some(refusal), ..Self::default() }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct ServiceReply {
    #[n(0)]
    pub(crate) key: ServiceKey,
    #[n(1)]
    pub(crate) refusal: Option<Refusal>,
    #[n(2)]
    pub(crate) grant: Option<Grant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Grant {
    #[n(0)]
    pub(crate) unit: Unit,
    #[n(1)]
    pub(crate) units: Units,
    /// Nothing could follow this grant.
    #[n(2)]
    pub(crate) last: bool,
    /// When the client must report at the latest. An immediate event has none.
    #[n(3)]
    pub(crate) validity_seconds: Option<u32>,
    /// When the price changes. The client reports usage before and after apart.
    #[n(4)]
    pub(crate) tariff_change: Option<Time>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub(crate) enum Refusal {
    #[n(0)]
    NoCredit,
    #[n(1)]
    Suspended,
    #[n(2)]
    UnknownUser,
    #[n(3)]
    NoTariff,
    #[n(4)]
    UnknownSession,
    /// The session has as many services, or the node as many sessions, as it can hold.
    #[n(5)]
    TooMany,
    /// The deck forbids the destination.
    #[n(6)]
    Barred,
}
