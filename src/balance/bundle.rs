//! Units or bonus money that are used before the balance.

use minicbor::{Decode, Encode};

use super::{Book, Destinations, Purpose};
use crate::model::{Serial, Time, Unit, Units};

/// What a bundle holds. Money is counted in millionths.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Measure {
    #[n(0)]
    Usage(#[n(0)] Unit),
    #[n(1)]
    Money,
}

/// What a bundle may be used for.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Cover {
    #[n(0)]
    pub(crate) measure: Measure,
    /// Ids or types; all services if there are none.
    #[n(1)]
    pub(crate) services: Vec<String>,
    #[n(2)]
    pub(crate) destinations: Destinations,
    /// The highest is used first; among equals, the first to expire.
    #[n(3)]
    pub(crate) priority: i32,
    /// Usage that begins with its units owes no fees. `None` is how no is stored.
    #[n(4)]
    pub(crate) covers_fees: Option<bool>,
}

impl Cover {
    /// Whether the service and the called party are among its own.
    pub(crate) fn includes(&self, purpose: &Purpose) -> bool {
        purpose.service.is_among(&self.services)
            && self.destinations.matches(purpose.called.as_deref())
    }
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Bundle {
    /// Unique in its account.
    #[n(0)]
    pub(crate) number: u64,
    #[n(1)]
    pub(crate) name: String,
    #[n(2)]
    pub(crate) cover: Cover,
    #[n(3)]
    pub(crate) size: Units,
    #[n(4)]
    pub(crate) left: Units,
    /// The part of `left` that grants hold.
    #[n(5)]
    pub(crate) held: Units,
    #[n(6)]
    pub(crate) expires: Option<Time>,
    /// The highest percentage of use that the webhook has been told of.
    #[cbor(n(7), default)]
    pub(super) told: u8,
    /// The latest sale of it, unless a plan or an import has brought it.
    #[n(8)]
    pub(crate) sale: Option<Sale>,
}

#[derive(Debug, Clone, Copy, Encode, Decode)]
pub(crate) struct Sale {
    #[n(0)]
    pub(crate) size: Units,
    #[n(1)]
    pub(crate) time: Time,
    /// `None` if it cost nothing.
    #[n(2)]
    pub(crate) record: Option<Serial>,
}

impl Bundle {
    /// The size of one that has no limit. Nobody can use a tenth of it.
    pub(crate) const UNLIMITED: Units = Units(20_000_000_000_000_000);

    pub(crate) fn is_unlimited(&self) -> bool {
        self.cover.measure != Measure::Money && self.size >= Self::UNLIMITED
    }

    pub(crate) fn is_live(&self, now: Time) -> bool {
        !self.left.is_zero() && !self.has_expired(now)
    }

    pub(super) fn has_expired(&self, now: Time) -> bool {
        self.expires.is_some_and(|expires| now >= expires)
    }

    pub(super) fn serves(&self, measure: Measure, purpose: &Purpose, now: Time) -> bool {
        self.cover.measure == measure && !self.has_expired(now) && self.cover.includes(purpose)
    }

    /// The lowest is used first.
    pub(super) fn turn(&self) -> impl Ord + use<> {
        (std::cmp::Reverse(self.cover.priority), self.expires.unwrap_or(Time::MAX))
    }

    pub(super) fn book(&self) -> Book {
        match self.cover.measure {
            Measure::Usage(_) => Book::Bundle(self.number),
            Measure::Money => Book::Bonus(self.number),
        }
    }

    pub(super) fn drawn(&self) -> Units {
        self.size - self.left
    }

    pub(super) fn free(&self) -> Units {
        self.left - self.held
    }
}
