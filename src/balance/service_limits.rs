//! Limits for some services, as an account's profile states them.

use std::collections::BTreeMap;
use std::num::NonZeroU16;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{PeriodLimit, UsageLimits};
use crate::model::{Amount, Invalid, Time, limits};

/// One set of limits. It holds beside all others that fit a use.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ServiceLimits {
    /// Ids or types of services; all if left out.
    #[n(0)]
    #[serde(default)]
    pub(crate) services: Vec<String>,
    /// The most that one session may cost.
    #[n(1)]
    session: Option<Amount>,
    /// The most that one event request or reservation may cost.
    #[n(2)]
    event: Option<Amount>,
    #[n(3)]
    period: Option<ServicePeriod>,
}

/// The most for every so many days, counted from when it is set.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct ServicePeriod {
    #[n(0)]
    #[schema(value_type = u16, minimum = 1)]
    days: NonZeroU16,
    #[n(1)]
    limit: Amount,
}

impl ServiceLimits {
    pub(super) fn check_all(sets: &BTreeMap<String, Self>) -> Result<(), Invalid> {
        if sets.len() > limits::LIMIT_SETS {
            return Err(Invalid(format!("limits has at most {} sets", limits::LIMIT_SETS)));
        }
        for (name, set) in sets {
            UsageLimits::check_name(name)?;
            set.check().map_err(|cause| Invalid(format!("the limits {name:?} {cause}")))?;
        }
        Ok(())
    }

    fn check(&self) -> Result<(), String> {
        let amounts = [self.session, self.event, self.period.map(|period| period.limit)];
        if amounts.iter().all(Option::is_none) {
            return Err("need a session, an event or a period".into());
        }
        if amounts.iter().flatten().any(|amount| *amount < Amount::ZERO) {
            return Err("must not be negative".into());
        }
        let (most, bytes) = (limits::LIMITED_SERVICES, limits::TEXT_BYTES);
        if self.services.len() > most
            || self.services.iter().any(|name| !(1..=bytes).contains(&name.len()))
        {
            return Err(format!("may name {most} services, each in 1 to {bytes} bytes"));
        }
        Ok(())
    }

    /// Its period starts `now`, unless that of the same set among the `old` goes on.
    pub(super) fn in_force(&self, name: &str, old: &[UsageLimits], now: Time) -> UsageLimits {
        // No document's name has a slash, so the two never share a counter.
        let name = Some(format!("profile/{name}"));
        let old = old.iter().find(|old| old.name == name);
        let period = self.period.map(|ServicePeriod { days, limit }| PeriodLimit {
            days: days.get(),
            limit,
            used: None,
            since: now,
        });
        let (services, session, event) = (self.services.clone(), self.session, self.event);
        UsageLimits { name, services, session, event, period, ..UsageLimits::default() }
            .replacing(old, now)
    }
}
