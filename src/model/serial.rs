//! Numbers for charge records and transactions.

use std::cell::Cell;
use std::fmt;
use std::str::FromStr;

use minicbor::{Decode, Encode};

use super::{Invalid, Time, schema_as_text, serde_as_text};

/// The low bits name the partition, so that two writers never make the same serial.
const PARTITION_BITS: u32 = 8;

/// Unique, and in the order of booking.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct Serial(#[n(0)] u64);

impl Serial {
    pub(crate) const MAX: Self = Self(u64::MAX);

    /// Below everything that is booked at `time` or later.
    pub(crate) fn first_at(time: Time) -> Self {
        Self(u64::try_from(time.micros()).unwrap_or(0).saturating_mul(1 << PARTITION_BITS))
    }

    /// The serial that follows this one, even if the clock went back.
    fn next(self, now: Time, partition: u8) -> Self {
        let after = ((self.0 >> PARTITION_BITS) + 1) << PARTITION_BITS;
        Self(after.max(Self::first_at(now).0) | u64::from(partition))
    }

    /// The lowest serial that is above this one.
    pub(crate) fn successor(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The partition that has given it out.
    pub(crate) fn partition(self) -> u8 {
        self.0.to_le_bytes()[0]
    }

    /// When it was given out.
    pub(crate) fn time(self) -> Time {
        Time::from_micros((self.0 >> PARTITION_BITS).try_into().unwrap_or(i64::MAX))
    }

    pub(crate) fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(u64::from_be_bytes(bytes))
    }

    pub(crate) fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }
}

/// Gives out one partition's serials.
#[derive(Debug, Default)]
pub(crate) struct Serials {
    last: Cell<Serial>,
    partition: u8,
}

impl Serials {
    pub(crate) fn after(last: Serial, partition: u8) -> Self {
        Self { last: last.into(), partition }
    }

    pub(crate) fn last(&self) -> Serial {
        self.last.get()
    }

    pub(crate) fn next(&self, now: Time) -> Serial {
        self.last.set(self.last().next(now, self.partition));
        self.last()
    }
}

impl FromStr for Serial {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        u64::from_str_radix(text, 16)
            .map(Self)
            .map_err(|_| Invalid(format!("{text:?} is not an id that this server gave")))
    }
}

impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

serde_as_text!(Serial);
schema_as_text!(Serial, "Unique; sorts in the order of booking", "065a5e0b1c2d3e07");
