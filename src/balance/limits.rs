//! What a user's organisation allows and gives: the papers' service usage constraints and limits.

use minicbor::{Decode, Encode};

use super::{Purpose, ServiceName};
use crate::model::{Amount, Percent, Time};

const DAY_MICROS: i64 = 86_400_000_000;

#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub(crate) struct UsageLimits {
    /// The services that all this is about; all if there are none.
    #[n(0)]
    pub(crate) services: Vec<String>,
    #[n(1)]
    pub(crate) session: Option<Amount>,
    #[n(2)]
    pub(crate) event: Option<Amount>,
    #[n(3)]
    pub(crate) period: Option<PeriodLimit>,
    #[n(4)]
    pub(crate) discounts: Vec<Discount>,
    #[n(5)]
    pub(crate) overdrafts: Vec<Overdraft>,
}

/// A limit for each of a row of periods.
#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub(crate) struct PeriodLimit {
    #[n(0)]
    pub(crate) days: u16,
    #[n(1)]
    pub(crate) limit: Amount,
    /// What was already spent in the first period, if the document says.
    #[n(2)]
    pub(crate) used: Option<Amount>,
    /// When the first period began.
    #[n(3)]
    pub(crate) since: Time,
}

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Discount {
    #[n(0)]
    pub(crate) domain: Option<String>,
    #[n(1)]
    pub(crate) service: Option<String>,
    #[n(2)]
    pub(crate) percent: Percent,
}

/// How far below zero the balance may go for use in a domain.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Overdraft {
    #[n(0)]
    pub(crate) domain: Option<String>,
    #[n(1)]
    pub(crate) depth: Amount,
}

impl UsageLimits {
    pub(crate) fn covers(&self, service: &ServiceName) -> bool {
        service.is_among(&self.services)
    }

    /// The one that names the domain, and then the one that names the service.
    pub(super) fn discount(&self, purpose: &Purpose, own_realm: &str) -> Percent {
        let for_service = |discount: &Discount| match &discount.service {
            Some(name) => purpose.service.is_among(std::slice::from_ref(name)),
            None => self.covers(&purpose.service),
        };
        let fitting = self.discounts.iter().filter(|discount| {
            purpose.is_in(discount.domain.as_deref(), own_realm) && for_service(discount)
        });
        let nearest =
            fitting.min_by_key(|discount| (discount.domain.is_none(), discount.service.is_none()));
        nearest.map(|discount| discount.percent).unwrap_or_default()
    }

    pub(super) fn overdraft(&self, purpose: &Purpose, own_realm: &str) -> Amount {
        let fitting = self.overdrafts.iter().filter(|overdraft| {
            self.covers(&purpose.service) && purpose.is_in(overdraft.domain.as_deref(), own_realm)
        });
        fitting
            .min_by_key(|overdraft| overdraft.domain.is_none())
            .map(|overdraft| overdraft.depth)
            .unwrap_or_default()
    }

    /// Starts the period now, unless this only restates the length of the one that is running.
    pub(crate) fn replacing(mut self, old: Option<&Self>, now: Time) -> Self {
        if let Some(period) = &mut self.period {
            let running = old
                .and_then(|old| old.period)
                .filter(|old| old.days == period.days && period.used.is_none());
            (period.since, period.used) =
                running.map_or((now, period.used), |old| (old.since, old.used));
        }
        self
    }
}

impl PeriodLimit {
    /// When the period that holds `now` began.
    pub(super) fn began(&self, now: Time) -> Time {
        self.current(now).0.less_seconds(u64::from(self.days) * 86_400)
    }

    /// When the period that holds `now` ends, and what counts as spent at its start.
    pub(super) fn current(&self, now: Time) -> (Time, Amount) {
        let length = i64::from(self.days) * DAY_MICROS;
        let passed = (now.micros() - self.since.micros()).max(0) / length;
        let end =
            self.since + std::time::Duration::from_micros(((passed + 1) * length).cast_unsigned());
        (end, self.used.filter(|_| passed == 0).unwrap_or_default())
    }
}
