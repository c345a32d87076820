//! Whether a subscriber's next call would be served, and the limits that it would meet.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Account, Discount, Overdraft, Party, UsageLimits};
use crate::model::{Amount, Time};

/// What stands in the way of chargeable use. Limits on single services are not looked at.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AccountState {
    Active,
    Suspended,
    PayerSuspended,
    ResellerSuspended,
    ResellerNoFunds,
    /// Only bundles can pay.
    NoFunds,
    PayerNoFunds,
    LimitReached,
}

#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
pub(crate) struct Outlook {
    pub(crate) state: AccountState,
    /// What new use may cost: the funds of whoever pays, as far as the limits on all services allow.
    pub(crate) spendable: Amount,
}

impl Outlook {
    pub(crate) fn of(own: &Party, payer: &Party, reseller: Option<&Account>, now: Time) -> Self {
        let (account, paying) = (&*own.account, &*payer.account);
        let everywhere = payer
            .limits()
            .into_iter()
            .flat_map(UsageLimits::sets)
            .filter(|set| set.services.is_empty());
        let overdrafts = everywhere
            .flat_map(|set| &set.overdrafts)
            .filter(|own| own.domain.as_deref().is_none_or(|name| name == "home"));
        let depth = overdrafts.map(|own| own.depth).fold(paying.profile.credit_limit, Amount::max);
        let funds = paying.balance + depth - paying.reserved;
        let periods = own
            .limit_sets()
            .filter(|set| set.services.is_empty())
            .filter_map(|set| account.room_in_period(set, now));
        let shared = [account, paying].into_iter().filter_map(|own| own.shared_room(now));
        let room =
            periods.chain(shared).chain(account.room_in_month(now)).fold(Amount::MAX, Amount::min);
        let state = match () {
            () if account.suspended => AccountState::Suspended,
            () if paying.suspended => AccountState::PayerSuspended,
            () if reseller.is_some_and(|own| own.suspended) => AccountState::ResellerSuspended,
            () if reseller
                .is_some_and(|own| own.id != paying.id && own.available() <= Amount::ZERO) =>
            {
                AccountState::ResellerNoFunds
            }
            () if funds <= Amount::ZERO && paying.id == account.id => AccountState::NoFunds,
            () if funds <= Amount::ZERO => AccountState::PayerNoFunds,
            () if room <= Amount::ZERO => AccountState::LimitReached,
            () => AccountState::Active,
        };
        Self {
            state,
            spendable: if state == AccountState::Active { funds.min(room) } else { Amount::ZERO },
        }
    }
}

impl Account {
    /// What its monthly limit leaves, after all that is spent and held.
    pub(super) fn room_in_month(&self, now: Time) -> Option<Amount> {
        Some(self.profile.monthly_limit? - self.spent_in_month(now) - self.held_for(|_| true))
    }

    /// The same for the limit that it shares with its lines.
    pub(super) fn shared_room(&self, now: Time) -> Option<Amount> {
        Some(
            self.profile.shared_monthly_limit?
                - self.shared_spent_in_month(now)
                - self.held_for(|_| true)
                - self.held_for_lines,
        )
    }

    /// The same for the running period of a set of limits.
    pub(super) fn room_in_period(&self, limits: &UsageLimits, now: Time) -> Option<Amount> {
        Some(
            limits.period?.limit
                - self.spent_in_period(limits, now)?
                - self.held_for(|service| limits.covers(service)),
        )
    }
}

/// One set of limits that a subscriber has, from the profile or from a document.
#[derive(Serialize, ToSchema)]
pub(crate) struct LimitSet {
    /// That of a set in the profile begins with `profile/`.
    name: Option<String>,
    /// The group, if it is a document of that.
    group: Option<String>,
    /// Ids or types; all services if there are none.
    services: Vec<String>,
    session: Option<Amount>,
    event: Option<Amount>,
    period: Option<RunningPeriod>,
    discounts: Vec<DiscountView>,
    overdrafts: Vec<OverdraftView>,
}

#[derive(Serialize, ToSchema)]
struct RunningPeriod {
    days: u16,
    limit: Amount,
    used: Amount,
    ends: Time,
}

#[derive(Serialize, ToSchema)]
struct DiscountView {
    domain: Option<String>,
    service: Option<String>,
    percent: String,
}

#[derive(Serialize, ToSchema)]
struct OverdraftView {
    domain: Option<String>,
    /// How far below zero the balance may go.
    depth: Amount,
}

impl Party {
    pub(crate) fn limits_in_force(&self, now: Time) -> Vec<LimitSet> {
        let account = &self.account;
        let of_group =
            self.limits().filter(|_| account.limits.is_none()).map_or(0, |own| own.sets().count());
        let view = |(place, set): (usize, &UsageLimits)| LimitSet {
            name: set.name.clone(),
            group: account
                .profile
                .group
                .as_ref()
                .filter(|_| place < of_group)
                .map(ToString::to_string),
            services: set.services.clone(),
            session: set.session,
            event: set.event,
            period: set.period.zip(account.spent_in_period(set, now)).map(|(own, used)| {
                RunningPeriod { days: own.days, limit: own.limit, used, ends: own.current(now).0 }
            }),
            discounts: (set.discounts.iter().cloned())
                .map(|Discount { domain, service, percent }| DiscountView {
                    domain,
                    service,
                    percent: percent.to_string(),
                })
                .collect(),
            overdrafts: (set.overdrafts.iter().cloned())
                .map(|Overdraft { domain, depth }| OverdraftView { domain, depth })
                .collect(),
        };
        self.limit_sets().enumerate().map(view).collect()
    }
}
