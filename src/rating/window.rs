//! The days and hours of a time band.

use std::fmt;

use minicbor::{Decode, Encode};

pub(super) const DAY: i32 = 86_400;

/// Bit 0 is Monday and bit 6 Sunday.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct Days(#[n(0)] pub u8);

impl Days {
    pub(crate) const WEEK: Self = Self(0x7f);
    pub(crate) const HOLIDAY: Self = Self(0x80);

    pub(super) fn overlap(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// A time of day on some days. One that passes midnight belongs to the day on which it starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Window {
    #[n(0)]
    pub(super) days: Days,
    /// Seconds from midnight; `to` may lie in the next day.
    #[n(1)]
    pub(super) from: i32,
    #[n(2)]
    pub(super) to: i32,
}

impl Window {
    /// A `to` that is not after `from` is on the next day.
    pub(crate) fn new(days: Days, from: i32, to: i32) -> Self {
        Self { days, from, to: if to <= from { to + DAY } else { to } }
    }

    pub(crate) fn names_holidays(&self) -> bool {
        self.days.overlap(Days::HOLIDAY)
    }

    /// Whether both could claim one moment, with neither being the holiday's and so winning.
    pub(crate) fn clashes_with(&self, other: &Self) -> bool {
        let next_day = |days: Days| {
            Days(((days.0 & 0x3f) << 1) | ((days.0 >> 6) & 1) | (days.0 & Days::HOLIDAY.0))
        };
        let runs_into = |first: &Self, second: &Self| {
            next_day(first.days).overlap(second.days) && second.from + DAY < first.to
        };
        (self.days.overlap(other.days) && self.from < other.to && other.from < self.to)
            || runs_into(self, other)
            || runs_into(other, self)
    }
}

impl Window {
    /// Its days, and its start and end.
    pub(crate) fn in_words(&self) -> (String, [String; 2]) {
        const NAMES: [&str; 8] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun", "holiday"];
        let days: Vec<_> =
            (0..8).filter(|day| self.days.0 & 1 << day != 0).map(|day| NAMES[day]).collect();
        (
            days.join(","),
            [self.from, self.to % DAY]
                .map(|time| format!("{:02}:{:02}", time / 3600, time / 60 % 60)),
        )
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (days, [from, to]) = self.in_words();
        let days = match self.days {
            Days::WEEK => "daily",
            Days(0x1f) => "mon-fri",
            _ => &days,
        };
        if (self.from, self.to) == (0, DAY) {
            f.write_str(days)
        } else {
            write!(f, "{days} {from}-{to}")
        }
    }
}
