//! Plans and bundles: the operator's commands, and the timer that renews plans.

use std::ops::ControlFlow;
use std::time::Duration;

use super::accounts::{check_ours, existing};
use super::error::{LedgerError, Result};
use super::keys;
use super::news::News;
use super::receipts::{Purchase, Receipt, key_reused};
use super::state::State;
use crate::aggregator::{self, Subscriber, Unsold};
use crate::balance::{Account, Bundle, Offers, Subscription};
use crate::model::{AccountId, Invalid, Time, limits};
use crate::store::{self, Range, Table};

/// How often the store is asked what is due.
const POLL: Duration = Duration::from_millis(250);
/// Plans that are renewed in one batch, so that requests never wait long behind them.
const AT_ONCE: usize = 128;

/// Where the timer stands in the table of renewals. An entry there is only a reminder: the account
/// itself says what is due, so one that is stale or read twice does no harm.
#[derive(Default)]
pub(super) struct Renewals {
    /// No entry lies before this. Starting there skips what has been deleted.
    floor: Time,
    next_poll: Time,
}

impl Renewals {
    /// `first` is the earliest reminder of the batch that has been sealed.
    pub(super) fn sealed(&mut self, first: Option<Time>) {
        self.floor = self.floor.min(first.unwrap_or(Time::MAX));
    }

    pub(super) fn renew(&mut self, state: &mut State) -> store::Result<()> {
        let now = state.base.now;
        if state.base.is_before(self.next_poll, POLL) || state.base.catalogs.latest() == 0 {
            return Ok(());
        }
        let mut due: Vec<(Vec<u8>, AccountId)> = Vec::new();
        let range = Range {
            from: self.floor.to_bytes().into(),
            to: Some(now.to_bytes().into()),
            backwards: false,
        };
        state.base.store.scan(Table::Renewals, range, &mut |key, value| {
            due.push((key.into(), store::decode(Table::Renewals, key, value)?));
            Ok(if due.len() < AT_ONCE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        match due.get(AT_ONCE - 1).and_then(|(key, _)| key.first_chunk()) {
            Some(last) => self.floor = Time::from_bytes(*last),
            None => (self.floor, self.next_poll) = (now, now + POLL),
        }
        for (key, id) in due {
            let is_done = state.chore(("renewal", &key), |state| {
                let pricing = state.base.pricing(None)?;
                let mut holdings = state.load(Subscriber::Account(id), &[], &pricing)?;
                aggregator::renew(&mut holdings, state.base.context(&pricing));
                state.keep(holdings, None, &pricing)
            })?;
            match key.first_chunk().filter(|_| !is_done) {
                Some(time) => {
                    (self.floor, self.next_poll) = (self.floor.min(Time::from_bytes(*time)), now)
                }
                None => state.base.batch.delete(Table::Renewals, &key),
            }
        }
        Ok(())
    }
}

/// A subscription whose first fee is due now.
pub(super) fn subscribe(offers: &Offers, plan: String, now: Time) -> Result<Subscription> {
    offers.plan(&plan).ok_or_else(|| Invalid(format!("the catalog has no plan {plan:?}")))?;
    Ok(Subscription { plan, due: now, paid: None, waiting: None })
}

/// Puts an account on a plan and charges the first period, or takes it off its plan.
pub(super) fn set_plan(state: &mut State, id: AccountId, plan: Option<String>) -> Result<Account> {
    check_ours(&id).and_then(|()| existing(&mut state.base, &id))?;
    let pricing = state.base.pricing(None)?;
    let mut holdings = state.load(Subscriber::Account(id.clone()), &[], &pricing)?;
    if plan.is_none() || holdings.funds.plan() != plan.as_deref() {
        let subscription = plan
            .clone()
            .map(|plan| subscribe(pricing.offers(), plan, state.base.now))
            .transpose()?;
        aggregator::cancel_plan(&mut holdings);
        holdings.funds.accounts.get_mut(&id).subscription = subscription;
        aggregator::renew(&mut holdings, state.base.context(&pricing));
        if holdings.funds.plan() != plan.as_deref() {
            return Err(LedgerError::NoCredit(
                "the account is suspended or has too many bundles, or its funds do not cover the plan's fee".into(),
            ));
        }
        state.base.news.push(News::Terms { account: id.clone(), by: None });
    }
    state.keep(holdings, None, &pricing)?;
    existing(&mut state.base, &id)
}

/// Sells a bundle of the catalog, once for each `key`.
pub(super) fn add_bundle(
    state: &mut State,
    id: AccountId,
    name: &str,
    expires: Option<Time>,
    key: &str,
) -> Result<Bundle> {
    check_ours(&id).and_then(|()| existing(&mut state.base, &id))?;
    let receipt = keys::under(&id, key.as_bytes());
    match state.base.receipt(&receipt)? {
        Some(Receipt::Purchase(first)) if first.bundle.name == name && first.expires == expires => {
            return Ok(first.bundle);
        }
        Some(_) => return Err(key_reused(key)),
        None => {}
    }
    let pricing = state.base.pricing(None)?;
    let offer = pricing
        .offers()
        .bundle(name)
        .ok_or_else(|| Invalid(format!("the catalog has no bundle {name:?}")))?;
    if expires.is_some_and(|expires| expires <= state.base.now) {
        return Err(Invalid("expires lies in the past".into()).into());
    }
    let mut holdings = state.load(Subscriber::Account(id.clone()), &[], &pricing)?;
    let mut bundle = aggregator::sell(offer, expires, &mut holdings, state.base.context(&pricing))
        .map_err(|unsold| match unsold {
            Unsold::NoCredit => LedgerError::NoCredit(format!(
                "the funds do not cover the bundle's price of {}",
                offer.price
            )),
            Unsold::TooMany => LedgerError::Conflict(format!(
                "no bundle is sold to an account that holds {} which can still be used",
                limits::BUNDLES_SOLD
            )),
        })?;
    bundle.cover.destinations.set_apart();
    state
        .base
        .put_receipt(receipt, Receipt::Purchase(Purchase { expires, bundle: bundle.clone() }));
    state.base.news.push(News::Bought(id, name.into()));
    state.keep(holdings, None, &pricing)?;
    Ok(bundle)
}
