//! Double entry: every change to a balance, with its other side.

use serde::Deserialize;

use super::{Account, Books, Movement, MovementKind, Notice, Purpose, ServiceName, UsageLimits};
use crate::model::{Amount, Cycle, Percent, Serial, Time, Units, Zone};

/// What becomes of usage past a grant that the funds do not cover.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Overuse {
    #[default]
    Charge,
    WriteOff,
}

/// An account with its group's limits.
#[derive(Debug, Clone)]
pub(crate) struct Party {
    pub(crate) account: Account,
    pub(crate) group_limits: Option<UsageLimits>,
}

impl Party {
    /// A user's own limits take the place of the group's.
    pub(crate) fn limits(&self) -> Option<&UsageLimits> {
        self.account.limits.as_ref().or(self.group_limits.as_ref())
    }
}

/// What a guest's session may cost in all.
#[derive(Debug, Clone)]
pub(crate) struct Budget {
    pub(crate) limit: Amount,
    /// The most that any decision has looked at, and for which service it first did.
    pub(crate) wanted: Amount,
    pub(crate) service: Option<ServiceName>,
}

/// A user, and whoever pays for that user, while one command works on them.
#[derive(Debug, Clone)]
pub(crate) struct Wallet {
    pub(crate) user: Party,
    /// `None` if the user pays.
    pub(crate) sponsor: Option<Party>,
    /// The sponsor pays for a component, which leaves the user's bundles and limits untouched.
    pub(crate) spares_user: bool,
    pub(crate) budget: Option<Budget>,
    /// What the command has changed in the organisation's accounts.
    pub(crate) postings: Books,
    pub(crate) notices: Vec<Notice>,
    pub(super) now: Time,
    zone: Zone,
    opening_balance: Amount,
}

impl Wallet {
    pub(crate) fn new(user: Party, sponsor: Option<Party>, zone: Zone, now: Time) -> Self {
        let opening_balance = sponsor.as_ref().unwrap_or(&user).account.balance;
        Self {
            user,
            sponsor,
            spares_user: false,
            budget: None,
            postings: Books::default(),
            notices: Vec::new(),
            now,
            zone,
            opening_balance,
        }
    }

    /// An account on its own, whoever else would pay for its usage.
    pub(crate) fn of(account: Account, now: Time) -> Self {
        Self::new(Party { account, group_limits: None }, None, Zone::default(), now)
    }

    fn paying(&self) -> &Party {
        self.sponsor.as_ref().unwrap_or(&self.user)
    }

    pub(crate) fn payer(&self) -> &Account {
        &self.paying().account
    }

    pub(super) fn payer_mut(&mut self) -> &mut Account {
        &mut self.sponsor.as_mut().unwrap_or(&mut self.user).account
    }

    /// Whether the payer is the one that the user has now.
    pub(crate) fn is_usual(&self) -> bool {
        self.sponsor.as_ref().map(|sponsor| &sponsor.account.id)
            == self.user.account.profile.payer.as_ref()
    }

    pub(crate) fn is_suspended(&self) -> bool {
        self.user.account.suspended || self.payer().suspended
    }

    /// The user's plan, while it is paid for.
    pub(crate) fn plan(&self) -> Option<&str> {
        self.user
            .account
            .subscription
            .as_ref()
            .filter(|subscription| subscription.paid.is_some())
            .map(|subscription| subscription.plan.as_str())
    }

    /// The user's limits, if they are about that service.
    pub(crate) fn limits_on(&self, service: &ServiceName) -> Option<&UsageLimits> {
        self.user.limits().filter(|limits| !self.spares_user && limits.covers(service))
    }

    pub(crate) fn discount(&self, purpose: &Purpose<'_>) -> Percent {
        self.user.limits().map(|limits| limits.discount(purpose)).unwrap_or_default()
    }

    /// How far below zero the payer's balance may go. Only the payer's own limits can deepen it.
    fn depth(&self, purpose: &Purpose<'_>) -> Amount {
        let overdraft = self.paying().limits().map(|limits| limits.overdraft(purpose));
        self.payer().profile.credit_limit.max(overdraft.unwrap_or_default())
    }

    /// What the payer has for a new grant; never negative, so that what is free always fits.
    pub(crate) fn funds(&self, purpose: &Purpose<'_>) -> Amount {
        (self.payer().balance + self.depth(purpose) - self.payer().reserved).at_least_zero()
    }

    /// As much of the funds as the user's limits for the period and the month leave.
    pub(crate) fn allowance(&self, purpose: &Purpose<'_>) -> Amount {
        let Account { spending, profile, .. } = &self.user.account;
        let in_period = self.limits_on(&purpose.service).and_then(|limits| {
            let period = limits.period.as_ref()?;
            Some(
                period.limit
                    - spending.in_period(period, self.now)
                    - spending.held(|service| limits.covers(service)),
            )
        });
        let in_month = profile
            .monthly_limit
            .filter(|_| !self.spares_user)
            .map(|limit| limit - spending.in_month(self.now) - spending.held(|_| true));
        [in_period, in_month]
            .into_iter()
            .flatten()
            .fold(self.funds(purpose), Amount::min)
            .at_least_zero()
    }

    pub(crate) fn is_overdrawn(&self, purpose: &Purpose<'_>) -> bool {
        self.payer().balance < -self.depth(purpose)
    }

    /// Pays for usage from the balance, which counts towards the limits. A refund is negative.
    pub(crate) fn pay(&mut self, service: &ServiceName, amount: Amount) {
        if !amount.is_zero() {
            let limit = self.limits_on(service).and_then(|limits| limits.period);
            if !self.spares_user {
                self.user.account.spending.spend(amount, limit.as_ref(), &self.zone, self.now);
            }
            self.pay_fee(amount);
        }
    }

    pub(crate) fn pay_fee(&mut self, amount: Amount) {
        self.payer_mut().balance -= amount;
        self.postings.revenue += amount;
    }

    pub(crate) fn deposit(
        &mut self,
        kind: MovementKind,
        amount: Amount,
        reason: Option<String>,
        id: Serial,
    ) -> Movement {
        self.postings.post(kind, amount);
        let (time, account) = (self.now, self.payer_mut());
        account.balance += amount;
        Movement {
            id,
            account: account.id.clone(),
            kind,
            amount,
            balance: account.balance,
            time,
            reason,
        }
    }

    /// Where the user's next unit of a tariff stands in its cycle, after what grants have claimed.
    pub(crate) fn tier_position(&mut self, tariff: &str, cycle: Cycle, time: Time) -> Units {
        self.user.account.spending.tier_position(tariff, cycle, &self.zone, time)
    }

    pub(crate) fn count_usage(&mut self, tariff: &str, change: impl FnOnce(Units) -> Units) {
        self.user.account.spending.count(tariff, |used, _| *used = change(*used));
    }

    /// The wallet as if its balance had always been what it is.
    pub(crate) fn without_news(self) -> Self {
        Self { opening_balance: self.payer().balance, ..self }
    }

    /// Ends the command: drops expired bundles, and notes the thresholds that the balance passed.
    pub(crate) fn finish(&mut self, usual_thresholds: &[Amount]) {
        for party in std::iter::once(&mut self.user).chain(&mut self.sponsor) {
            party.account.drop_expired_bundles(self.now);
        }
        self.notices.extend(Notice::crossings(
            self.payer(),
            self.opening_balance,
            usual_thresholds,
        ));
    }
}
