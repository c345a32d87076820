//! A month of the calendar, like `2027-03`.

use std::fmt;
use std::str::FromStr;

use jiff::ToSpan;
use jiff::civil::Date;

use super::{Invalid, Time, Zone, cbor_as_text, schema_as_text, serde_as_text};

/// It has its first day.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Month(Date);

impl Month {
    pub(crate) fn of(time: Time, zone: &Zone) -> Self {
        Self(zone.local(time).date().first_of_month())
    }

    pub(crate) fn plus(self, months: i64) -> Self {
        Self(self.0.saturating_add(months.months()).first_of_month())
    }

    /// Its first moment, and that of the next.
    pub(crate) fn span(self, zone: &Zone) -> [Time; 2] {
        [self, self.plus(1)].map(|own| zone.start_of(own.0))
    }
}

impl FromStr for Month {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let first = format!("{text}-01")
            .parse::<Date>()
            .ok()
            .filter(|own| text.len() == 7 && (1970..2200).contains(&own.year()));
        first.map(Self).ok_or_else(|| Invalid(format!("{text:?} is not a month, like 2027-03")))
    }
}

impl fmt::Display for Month {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04}-{:02}", self.0.year(), self.0.month())
    }
}

serde_as_text!(Month);
cbor_as_text!(Month);
schema_as_text!(Month, "A month in the node's zone", "2027-03");
