//! The answer to a request for credit. It is stored, to be given again to a duplicate.

use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::Deserialize;

use super::{Allowance, Amount, Fingerprint, Quantities, Serial, ServiceKey, Time, Unit, Units};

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
    /// The payer's balance afterwards.
    #[n(5)]
    pub(crate) balance: Option<Amount>,
    /// The charge record of a debit, by which a refund can name it.
    #[n(6)]
    pub(crate) debit: Option<Serial>,
    /// For a broker: the components that are active.
    #[n(7)]
    pub(crate) components: Option<Vec<String>>,
    /// Of its request, while it is remembered.
    #[n(8)]
    pub(crate) fingerprint: Option<Fingerprint>,
    /// When a session that holds no grant must report at the latest.
    #[n(9)]
    pub(crate) validity_seconds: Option<u32>,
    /// The place of the service for which a whole event is refused.
    #[n(10)]
    pub(crate) culprit: Option<usize>,
    /// No service of the catalog is for the request's Service-Context-Id.
    #[cbor(n(11), default)]
    pub(crate) is_context_unknown: bool,
    /// For a broker: the credit is low.
    #[n(12)]
    pub(crate) is_low: Option<bool>,
    /// For a token call: the foreign provider, and where to send the call.
    #[n(13)]
    pub(crate) breakout: Option<Box<(String, String)>>,
    /// For a NAS, if its request has reached a session.
    #[n(14)]
    pub(crate) allowance: Option<Box<Allowance>>,
}

impl CreditReply {
    pub(crate) fn refused(refusal: Refusal) -> Self {
        Self { refusal: Some(refusal), ..Self::default() }
    }

    pub(crate) fn has_unrated(&self) -> bool {
        let refusals = self.services.iter().map(|service| service.refusal);
        refusals.chain([self.refusal]).any(|refusal| refusal == Some(Refusal::NoTariff))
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
    #[n(3)]
    pub(crate) advice: Option<Advice>,
    /// What is to happen after the last grant or, if there is no grant, at once.
    #[n(4)]
    pub(crate) final_action: Option<FinalAction>,
    /// When a client that is redirected or restricted should ask again.
    #[n(5)]
    pub(crate) retry_seconds: Option<u32>,
    /// The octets that go with a `grant` of time, and how few must be left to report.
    #[n(6)]
    pub(crate) volume: Option<(Units, Option<Units>)>,
    #[n(7)]
    pub(crate) pool: Option<Pool>,
}

/// A grant's place in a credit pool (RFC 8506, section 5.1.2).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Pool {
    #[n(0)]
    pub(crate) id: u32,
    /// What one unit takes from the pool, in millionths of a millionth of a VU.
    #[n(1)]
    pub(crate) multiplier: i64,
}

impl ServiceReply {
    pub(crate) fn bare(key: &ServiceKey, refusal: Option<Refusal>) -> Self {
        Self { key: key.clone(), refusal, ..Self::default() }
    }

    /// A grant that costs nothing, and so is as large as a grant usually can be.
    pub(crate) fn unlimited(key: &ServiceKey, asked: Quantities, validity: Duration) -> Self {
        let named = [Unit::Octet, Unit::Second, Unit::Event, Unit::Money]
            .into_iter()
            .find(|unit| !asked.of(*unit).is_zero());
        let (unit, volume) = match named {
            Some(unit) => (unit, None),
            None => (Unit::Second, Some((Unit::Octet.usual_max_grant(), None))),
        };
        let units = if matches!(unit, Unit::Second | Unit::Octet) {
            unit.usual_max_grant()
        } else {
            asked.of(unit)
        };
        let validity_seconds = validity.as_secs().try_into().ok();
        let grant = Grant { unit, units, last: false, validity_seconds, tariff_change: None };
        Self { grant: Some(grant), volume, ..Self::bare(key, None) }
    }

    /// Tells what an immediate event has moved.
    pub(crate) fn of_event(key: &ServiceKey, moved: Quantities) -> Self {
        let mut counted = [Unit::Money, Unit::Second, Unit::Event, Unit::Octet].into_iter();
        let unit = counted.find(|unit| !moved.of(*unit).is_zero());
        let grant = unit.map(|unit| Grant {
            unit,
            units: moved.of(unit),
            last: false,
            validity_seconds: None,
            tariff_change: None,
        });
        let has_volume = unit == Some(Unit::Second) && !moved.octets.is_zero();
        Self { grant, volume: has_volume.then_some((moved.octets, None)), ..Self::bare(key, None) }
    }
}

/// When to report, other than at the end of a grant.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Advice {
    /// When this much is left.
    #[n(0)]
    pub(crate) threshold: Option<Units>,
    /// After this long without use.
    #[n(1)]
    pub(crate) holding_seconds: Option<u32>,
    #[n(2)]
    pub(crate) triggers: Vec<Trigger>,
}

/// A change that a gateway is to report at once. The numbers are those of Trigger-Type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Deserialize)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Trigger {
    #[n(1)]
    ServingNode = 1,
    #[n(2)]
    Qos = 2,
    #[n(3)]
    Location = 3,
    #[n(4)]
    Access = 4,
    #[n(5)]
    TimeZone = 5,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct FinalAction {
    /// A URL, a SIP URI or an address. Without one, access is only restricted.
    #[n(0)]
    pub(crate) redirect: Option<String>,
    /// What stays reachable: names of filters that the gateway has, and rules spelled out.
    #[n(1)]
    pub(crate) filters: Vec<String>,
    #[n(2)]
    pub(crate) rules: Vec<String>,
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
    /// The service is free to go on without asking again.
    #[n(7)]
    NotCharged,
    /// The debit that a refund names is unknown, another's, or refunded already.
    #[n(8)]
    NotRefundable,
    /// The assertion that is to pay is unknown, spent or expired.
    #[n(9)]
    PaymentRefused,
    /// The roamer's home has not answered in time.
    #[n(10)]
    Unreachable,
    /// Another request has had its number.
    #[n(11)]
    NumberUsed,
    /// The service charges only with a ticket, or the one that is shown has expired.
    #[n(12)]
    NoTicket,
}
