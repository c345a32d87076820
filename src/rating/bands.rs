//! Time bands: which is in force at a moment, by the clock on the wall.

use jiff::civil::Date;
use minicbor::{Decode, Encode};

use super::window::DAY;
use super::{Band, Days, Window};
use crate::model::{Time, Zone};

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
