//! Usage: what is counted, and how much of it.

use std::fmt;
use std::ops::{Add, AddAssign, Sub};

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Amount;

/// What a tariff counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Unit {
    #[n(0)]
    Second,
    #[n(1)]
    Octet,
    #[n(2)]
    Event,
    /// Millionths of a VU, where the client has priced the use itself.
    #[n(3)]
    #[serde(skip_deserializing)]
    Money,
}

impl Unit {
    /// The most that one service of a session can be charged for.
    pub(crate) fn most_usage(self) -> Units {
        Units(match self {
            Self::Second => 100_000_000,
            Self::Octet => 10_000_000_000_000_000,
            Self::Event => 1_000_000_000,
            Self::Money => 999_999_999_999_999_999,
        })
    }

    /// The largest grant, whatever the tariff says: a week, a terabyte, a million events.
    pub(crate) fn most_granted(self) -> Units {
        Units(match self {
            Self::Second => 604_800,
            Self::Octet => 1_000_000_000_000,
            Self::Event => 1_000_000,
            Self::Money => return self.most_usage(),
        })
    }

    /// The same unless the tariff says otherwise: an hour, a gigabyte, a thousand events.
    pub(crate) fn usual_max_grant(self) -> Units {
        Units(match self {
            Self::Second => 3600,
            Self::Octet => 1_000_000_000,
            Self::Event => 1000,
            Self::Money => return self.most_granted(),
        })
    }

    /// `units` in words, like "130 s".
    pub(crate) fn count(self, units: Units) -> String {
        let name = match (self, units.0) {
            (Self::Second, _) => "s",
            (Self::Octet, 1) => "octet",
            (Self::Octet, _) => "octets",
            (Self::Event, 1) => "event",
            (Self::Event, _) => "events",
            (Self::Money, millionths) => {
                return format!("{} VU", Amount::unbounded(millionths.into()));
            }
        };
        format!("{units} {name}")
    }
}

/// A number of seconds, octets or events; the tariff says which.
///
/// Sums stop at the largest value and differences at zero, since clients may report anything.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Encode,
    Decode,
    Serialize,
    Deserialize,
    ToSchema,
)]
#[cbor(transparent)]
pub(crate) struct Units(#[n(0)] pub u64);

impl Units {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const ONE: Self = Self(1);

    pub(crate) fn is_zero(&self) -> bool {
        self.0 == 0
    }

    /// An amount as a number of millionths. What is negative is none.
    pub(crate) fn of_amount(amount: Amount) -> Self {
        Self(amount.at_least_zero().millionths().try_into().unwrap_or(u64::MAX))
    }

    /// The same number of millionths. Postings count usage in this way too.
    pub(crate) fn as_amount(self) -> Amount {
        Amount::unbounded(self.0.into())
    }

    pub(crate) fn times(self, factor: u64) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

impl Add for Units {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Units {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl std::iter::Sum for Units {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::ZERO, Add::add)
    }
}

impl Sub for Units {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl fmt::Display for Units {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a client asks for or reports. It may count in several units; zero means not named.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Quantities {
    #[n(0)]
    pub(crate) seconds: Units,
    #[n(1)]
    pub(crate) octets: Units,
    #[n(2)]
    pub(crate) events: Units,
    #[n(3)]
    pub(crate) money: Units,
}

impl Quantities {
    pub(crate) fn only(unit: Unit, units: Units) -> Self {
        let named = |wanted| if unit == wanted { units } else { Units::ZERO };
        Self {
            seconds: named(Unit::Second),
            octets: named(Unit::Octet),
            events: named(Unit::Event),
            money: named(Unit::Money),
        }
    }

    pub(crate) fn of(self, unit: Unit) -> Units {
        match unit {
            Unit::Second => self.seconds,
            Unit::Octet => self.octets,
            Unit::Event => self.events,
            Unit::Money => self.money,
        }
    }

    pub(crate) fn less(self, unit: Unit, units: Units) -> Self {
        let rest = |own| if own == unit { self.of(own) - units } else { self.of(own) };
        let [seconds, octets, events, money] =
            [Unit::Second, Unit::Octet, Unit::Event, Unit::Money].map(rest);
        Self { seconds, octets, events, money }
    }

    /// The unit, if it is events or money and nothing else is named.
    pub(crate) fn special_unit(self) -> Option<Unit> {
        [Unit::Event, Unit::Money]
            .into_iter()
            .find(|&unit| !self.is_empty() && self == Self::only(unit, self.of(unit)))
    }

    pub(crate) fn is_empty(self) -> bool {
        self == Self::default()
    }
}

impl Add for Quantities {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            seconds: self.seconds + other.seconds,
            octets: self.octets + other.octets,
            events: self.events + other.events,
            money: self.money + other.money,
        }
    }
}
