//! What a user's organisation allows and gives: the papers' service usage constraints and limits.

use minicbor::{Decode, Encode};

use super::{Purpose, ServiceName};
use crate::model::{Amount, Invalid, Percent, Time, limits};

const DAY_MICROS: i64 = 86_400_000_000;

/// One document. The first of an account's or a group's carries the others.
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
    /// What is spent in a period is counted under it.
    #[n(6)]
    pub(crate) name: Option<String>,
    /// In the order of their names.
    #[n(7)]
    pub(crate) further: Option<Vec<UsageLimits>>,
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

    /// This document and the further ones.
    pub(crate) fn sets(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.further.iter().flatten())
    }

    /// Of all documents: the one that names the domain, then the one that names the service, then
    /// the one whose document does.
    pub(super) fn discount(&self, purpose: &Purpose, own_realm: &str) -> Option<Percent> {
        let all = self.sets().flat_map(|set| set.discounts.iter().map(move |own| (set, own)));
        let fitting = all.filter(|(set, own)| {
            purpose.is_in(own.domain.as_deref(), own_realm)
                && match &own.service {
                    Some(name) => purpose.service.is_among(std::slice::from_ref(name)),
                    None => set.covers(&purpose.service),
                }
        });
        let nearest = fitting.min_by_key(|(set, own)| {
            (own.domain.is_none(), own.service.is_none(), set.services.is_empty())
        });
        nearest.map(|(_, own)| own.percent)
    }

    /// Of all documents: the one that names the domain, then the one whose document names the service.
    pub(super) fn overdraft(&self, purpose: &Purpose, own_realm: &str) -> Amount {
        let covering = self.sets().filter(|set| set.covers(&purpose.service));
        covering
            .flat_map(|set| set.overdrafts.iter().map(move |own| (set, own)))
            .filter(|(_, own)| purpose.is_in(own.domain.as_deref(), own_realm))
            .min_by_key(|(set, own)| (own.domain.is_none(), set.services.is_empty()))
            .map(|(_, own)| own.depth)
            .unwrap_or_default()
    }

    pub(crate) fn check_name(name: &str) -> Result<(), Invalid> {
        let most = limits::LIMIT_NAME_BYTES;
        let is_plain = name.bytes().all(|own| own.is_ascii_alphanumeric() || b"-_.".contains(&own));
        if is_plain && (1..=most).contains(&name.len()) {
            return Ok(());
        }
        Err(Invalid(format!(
            "a name of limits has 1 to {most} letters, digits, hyphens, underscores and dots, like \"calls\""
        )))
    }

    /// The `old` documents with a `new` one in the place of that `name`, or with none there.
    pub(crate) fn changed(
        old: Option<Self>,
        name: Option<String>,
        new: Option<Self>,
        now: Time,
    ) -> Result<Option<Self>, Invalid> {
        let mut all: Vec<Self> = Vec::new();
        if let Some(mut first) = old {
            all = first.further.take().unwrap_or_default();
            all.push(first);
        }
        let place = all.iter().position(|own| own.name == name);
        let replaced = place.map(|place| all.remove(place));
        match (new, name) {
            (Some(new), name) => all.push(Self { name, ..new.replacing(replaced.as_ref(), now) }),
            (None, Some(name)) if replaced.is_none() => {
                return Err(Invalid(format!("it has no usage limits of its own named {name:?}")));
            }
            (None, _) => {}
        }
        if all.len() > limits::LIMIT_SETS {
            let most = limits::LIMIT_SETS;
            return Err(Invalid(format!("an account or a group has at most {most} documents")));
        }
        all.sort_by(|first, second| first.name.cmp(&second.name));
        let mut all = all.into_iter();
        let first = all.next();
        let further: Vec<Self> = all.collect();
        Ok(first.map(|first| Self { further: (!further.is_empty()).then_some(further), ..first }))
    }

    /// Starts the period now, unless this only restates the length of the one that is running.
    pub(super) fn replacing(mut self, old: Option<&Self>, now: Time) -> Self {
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
