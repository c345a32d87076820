//! Whether a subscriber's next call would be served, and the limits that it would meet.

use serde::Serialize;
use utoipa::ToSchema;

use super::{Account, Discount, Overdraft, Party, Purpose, Scope, ServiceName, UsageLimits};
use crate::model::{Amount, Time};

/// What stands in the way of chargeable use. Limits on single services are not looked at.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AccountState {
    Active,
    Closed,
    Suspended,
    /// All its identities are.
    Blocked,
    PayerSuspended,
    ResellerSuspended,
    /// The reseller can pay no wholesale price, or has no account.
    ResellerNoFunds,
    /// Only bundles, and what is reserved already, can pay.
    NoFunds,
    PayerNoFunds,
    LimitReached,
    /// It or its payer has its `max_sessions` open.
    Busy,
}

#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
pub(crate) struct Outlook {
    pub(crate) state: AccountState,
    /// What a new session may cost beside bundles: the funds of whoever pays, as far as the limits
    /// on all services allow. A reseller's funds may allow less.
    pub(crate) spendable: Amount,
}

/// What a `payer` has for a use at home, and what the limits on all services leave of that.
fn means(own: &Party, payer: &Party, realm: &str, now: Time) -> (Amount, Amount) {
    let (account, paying) = (&*own.account, &*payer.account);
    let any = Purpose::money(ServiceName::default(), Scope::Session);
    let overdraft = payer.limits().map(|limits| limits.overdraft(&any, realm)).unwrap_or_default();
    let sets =
        own.limits_on(&any.service).flat_map(|set| [account.room_in_period(set, now), set.session]);
    let rooms =
        sets.chain([account.room_in_month(now), account.shared_room(now), paying.shared_room(now)]);
    (
        paying.balance + paying.profile.credit_limit.max(overdraft) - paying.reserved,
        rooms.flatten().fold(Amount::MAX, Amount::min),
    )
}

impl Outlook {
    /// `reseller` is there if the catalog has one for it, and `None` within if that has no account.
    pub(crate) fn of(
        [own, payer]: [&Party; 2],
        reseller: Option<Option<&Party>>,
        realm: &str,
        now: Time,
    ) -> Self {
        let (account, paying, (funds, room)) =
            (&*own.account, &*payer.account, means(own, payer, realm, now));
        let identities = &account.profile.identities;
        let can_pay = |own: &Party| {
            let (funds, room) = means(own, own, realm, now);
            own.account.id == paying.id || funds.min(room) > Amount::ZERO
        };
        let state = match () {
            () if account.is_closed() => AccountState::Closed,
            () if account.suspended => AccountState::Suspended,
            () if !identities.is_empty()
                && identities.iter().all(|own| own.without(&account.blocked).is_empty()) =>
            {
                AccountState::Blocked
            }
            () if paying.suspended => AccountState::PayerSuspended,
            () if reseller.flatten().is_some_and(|own| own.account.suspended) => {
                AccountState::ResellerSuspended
            }
            () if reseller.is_some_and(|own| !own.is_some_and(can_pay)) => {
                AccountState::ResellerNoFunds
            }
            () if funds <= Amount::ZERO && paying.id == account.id => AccountState::NoFunds,
            () if funds <= Amount::ZERO => AccountState::PayerNoFunds,
            () if room <= Amount::ZERO => AccountState::LimitReached,
            () if account.is_busy() || paying.is_busy() => AccountState::Busy,
            () => AccountState::Active,
        };
        let can_spend = matches!(state, AccountState::Active | AccountState::Busy);
        Self { state, spendable: if can_spend { funds.min(room) } else { Amount::ZERO } }
    }
}

impl Account {
    /// Whether it has its `max_sessions` open.
    pub(crate) fn is_busy(&self) -> bool {
        self.profile.max_sessions.is_some_and(|most| self.channels.millionths() >= most.into())
    }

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
