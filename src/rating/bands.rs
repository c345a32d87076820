//! Time bands: which is in force at a moment, by the clock on the wall.

use std::fmt;

use jiff::civil::Date;
use minicbor::{Decode, Encode};

use super::Band;
use crate::model::{Time, Zone};

const DAY: i32 = 86_400;

/// Bit 0 is Monday and bit 6 Sunday.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct Days(#[n(0)] pub u8);

impl Days {
    pub(crate) const WEEK: Self = Self(0x7f);
    pub(crate) const HOLIDAY: Self = Self(0x80);

    fn overlap(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// A time of day on some days. One that passes midnight belongs to the day on which it starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Window {
    #[n(0)]
    days: Days,
    /// Seconds from midnight; `to` may lie in the next day.
    #[n(1)]
    from: i32,
    #[n(2)]
    to: i32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Holiday {
    /// `None` for every year.
    #[n(0)]
    pub(crate) year: Option<i16>,
    #[n(1)]
    pub(crate) month: i8,
    #[n(2)]
    pub(crate) day: i8,
}

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Calendar {
    #[n(0)]
    pub(crate) zone: Zone,
    #[n(1)]
    pub(crate) holidays: Vec<Holiday>,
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

impl Calendar {
    fn is_holiday(&self, date: Date) -> bool {
        let is_it = |holiday: &Holiday| {
            (holiday.month, holiday.day) == (date.month(), date.day())
                && holiday.year.is_none_or(|year| year == date.year())
        };
        self.holidays.iter().any(is_it)
    }

    /// The band in force at `time`, and a later time before which no other is.
    pub(super) fn band_at(&self, bands: &[Band], time: Time) -> (Option<usize>, Time) {
        if bands.is_empty() {
            return (None, Time::MAX);
        }
        let local = self.zone.0.to_datetime(time.timestamp());
        let second = i32::from(local.hour()) * 3600
            + i32::from(local.minute()) * 60
            + i32::from(local.second());
        let starts =
            [(local.date(), second), (local.date().yesterday().unwrap_or(Date::MIN), second + DAY)];
        let find = |as_day: &dyn Fn(Date) -> Days| {
            let covers = |window: Window, (date, second)| {
                (window.from..window.to).contains(&second) && window.days.overlap(as_day(date))
            };
            bands.iter().position(|band| starts.into_iter().any(|start| covers(band.window, start)))
        };
        let band =
            find(&|date| if self.is_holiday(date) { Days::HOLIDAY } else { Days::default() })
                .or_else(|| find(&|date| Days(1 << date.weekday().to_monday_zero_offset())));

        let edges = bands.iter().flat_map(|band| [band.window.from, band.window.to % DAY]);
        let edge = edges.filter(|&edge| edge > second).min().unwrap_or(DAY);
        let by_the_clock = Time::from_seconds(time.seconds() + i64::from(edge - second));
        let clocks_change =
            self.zone.0.following(time.timestamp()).next().map(|change| change.timestamp().into());
        (band, by_the_clock.min(clocks_change.unwrap_or(Time::MAX)))
    }

    /// When another band than that at `time` first comes into force, if before `limit`.
    pub(super) fn next_change(&self, bands: &[Band], time: Time, limit: Time) -> Option<Time> {
        let (first, mut next) = self.band_at(bands, time);
        while next < limit {
            let (band, later) = self.band_at(bands, next);
            if band != first {
                return Some(next);
            }
            next = later;
        }
        None
    }
}
