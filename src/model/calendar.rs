//! The node's time zone, and stretches of time in it.

use std::fmt;
use std::str::FromStr;

use jiff::tz::TimeZone;
use jiff::{Span, SpanRelativeTo, ToSpan, ZonedDateTime};
use minicbor::{Decode, Encode};
use serde::Deserialize;

use super::{Invalid, Time, cbor_as_text, serde_as_text};

#[derive(Debug, Clone)]
pub(crate) struct Zone(pub TimeZone);

/// A stretch of the calendar, after which a count starts again. Weeks start on Monday.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Deserialize)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Cycle {
    #[n(0)]
    Day,
    #[n(1)]
    Week,
    #[n(2)]
    Month,
}

/// A length of time that may be in days or months, like `30d` or `1 month`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Lifetime(Span);

impl Zone {
    pub(crate) fn local(&self, time: Time) -> ZonedDateTime {
        time.timestamp().to_zoned_datetime(self.0.clone())
    }

    pub(crate) fn start_of(&self, day: jiff::civil::Date) -> Time {
        day.to_zoned_datetime(self.0.clone()).map_or(Time::MAX, |start| start.timestamp().into())
    }

    /// When the day, week or month that holds `time` is over.
    pub(crate) fn end_of(&self, cycle: Cycle, time: Time) -> Time {
        let today = self.local(time).date();
        let next = match cycle {
            Cycle::Day => today.tomorrow(),
            Cycle::Week => today.nth_weekday(1, jiff::civil::Weekday::Monday),
            Cycle::Month => today.first_of_month().checked_add(1.month()),
        };
        next.map_or(Time::MAX, |day| self.start_of(day))
    }

    /// `count` of `duration` after `start`. A month after 31 January ends with February, and two
    /// months after it on 31 March.
    pub(crate) fn after(&self, start: Time, duration: Lifetime, count: i64) -> Time {
        let end =
            duration.0.checked_mul(count).and_then(|span| self.local(start).checked_add(span));
        end.map_or(Time::MAX, |end| end.timestamp().into())
    }

    /// Reads a time with an offset, or a local time or a date in this zone.
    pub(crate) fn parse(&self, text: &str) -> Result<Time, Invalid> {
        text.parse().or_else(|invalid| {
            let local =
                text.parse::<jiff::civil::DateTime>().and_then(|local| self.0.to_timestamp(local));
            local.map(Time::from).map_err(|_| invalid)
        })
    }
}

impl Default for Zone {
    fn default() -> Self {
        Self(TimeZone::UTC)
    }
}

impl FromStr for Zone {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        TimeZone::get(text)
            .map(Self)
            .map_err(|_| Invalid(format!("{text:?} is not a time zone, like \"Europe/Zurich\"")))
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.iana_name().unwrap_or("UTC"))
    }
}

impl Lifetime {
    pub(crate) fn month() -> Self {
        Self(1.month())
    }

    pub(crate) fn years(count: i16) -> Self {
        Self(count.years())
    }

    pub(crate) fn is_in_months(self) -> bool {
        self.0.years(0).months(0).is_zero()
    }
}

impl PartialEq for Lifetime {
    fn eq(&self, other: &Self) -> bool {
        self.0.fieldwise() == other.0.fieldwise()
    }
}

impl FromStr for Lifetime {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // "month" is one month.
        let span = text.parse::<Span>().or_else(|_| format!("1 {text}").parse());
        let seconds = span.as_ref().ok().and_then(|span| {
            span.to_duration(SpanRelativeTo::from(jiff::civil::date(2000, 1, 1))).ok()
        });
        match (span, seconds.map(|length| length.as_secs())) {
            (Ok(span), Some(1..=3_200_000_000)) => Ok(Self(span)),
            _ => Err(Invalid(format!(
                "{text:?} is not a length of time from a second to a century, like \"30d\" or \"1 month\""
            ))),
        }
    }
}

impl fmt::Display for Lifetime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.0)
    }
}

serde_as_text!(Zone);
serde_as_text!(Lifetime);
cbor_as_text!(Zone);
cbor_as_text!(Lifetime);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn periods_follow_the_local_calendar() {
        let zone: Zone = "Europe/Zurich".parse().unwrap();
        let time = |text| zone.parse(text).unwrap();
        assert_eq!(zone.end_of(Cycle::Day, time("2026-03-29T00:30")), time("2026-03-29T22:00:00Z"));
        assert_eq!(zone.end_of(Cycle::Week, time("2026-03-23")), time("2026-03-30"));
        assert_eq!(zone.end_of(Cycle::Month, time("2026-12-31T23:30:00Z")), time("2027-02-01"));
        let months = [1, 2]
            .map(|count| zone.after(time("2026-01-31T09:00"), "month".parse().unwrap(), count));
        assert_eq!(months, [time("2026-02-28T09:00"), time("2026-03-31T09:00")]);
    }
}
