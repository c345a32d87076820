//! Plans and bundles: the operator's commands, and the timer that renews plans.

use std::ops::ControlFlow;
use std::time::Duration;

use minicbor::{Decode, Encode};

use super::accounts::key_reused;
use super::editions::Edition;
use super::ledger::{Ledger, Receipt};
use super::{EngineError, Result, keys};
use crate::aggregator::{Demand, Seller, Unsold};
use crate::balance::{Account, Bundle, Subscription, Wallet};
use crate::model::{AccountId, Invalid, Time, limits};
use crate::store::{self, Range, Table};

/// How often the store is asked what is due.
const POLL: Duration = Duration::from_millis(250);
/// Plans that are renewed in one batch, so that requests never wait long behind them.
const RENEWALS_A_BATCH: usize = 128;

/// Where the timer stands in the table of renewals. An entry there is only a reminder: the account
/// itself says what is due, so one that is stale or read twice does no harm.
#[derive(Default)]
pub(super) struct Renewals {
    /// No entry lies before this. Starting there skips what has been deleted.
    floor: Time,
    /// The earliest entry that the store does not have yet.
    unsealed: Option<Time>,
    next_poll: Time,
}

impl Renewals {
    pub(super) fn sealed(&mut self) {
        self.floor = self.floor.min(self.unsealed.take().unwrap_or(Time::MAX));
    }
}

/// A request for a bundle, and the bundle that it brought.
#[derive(Clone, Encode, Decode)]
pub(super) struct Purchase {
    #[n(0)]
    expires: Option<Time>,
    #[n(1)]
    bundle: Bundle,
}

impl Ledger {
    fn sell<T>(
        &mut self,
        wallet: &mut Wallet,
        edition: &Edition,
        now: Time,
        sale: impl FnOnce(&mut Seller<'_>, &mut Wallet) -> T,
    ) -> T {
        let next_serial = &mut || self.next_serial(now);
        sale(
            &mut Seller { offers: &edition.offers, prices: &edition.prices, now, next_serial },
            wallet,
        )
    }

    pub(super) fn remind(&mut self, account: &Account) {
        if let Some(Subscription { due, .. }) = account.subscription {
            self.batch.put(
                Table::Renewals,
                &[&due.to_bytes(), account.id.as_ref()].concat(),
                &account.id,
            );
            self.renewals.unsealed = Some(due.min(self.renewals.unsealed.unwrap_or(Time::MAX)));
        }
    }

    /// Charges whatever the user's plan has due. Says whether a period began or ended.
    pub(super) fn renew(&mut self, wallet: &mut Wallet, edition: &Edition, now: Time) -> bool {
        let due = |wallet: &Wallet| {
            wallet.user.account.subscription.as_ref().map(|subscription| subscription.due)
        };
        let Some(before) = due(wallet) else { return false };
        let was_paid = wallet.plan().is_some();
        for record in self.sell(wallet, edition, now, |seller, wallet| seller.renew(wallet)) {
            self.put_record(record);
        }
        if due(wallet) != Some(before) {
            self.remind(&wallet.user.account);
        }
        due(wallet) != Some(before) && (was_paid || wallet.plan().is_some())
    }

    pub(super) fn renew_plans(&mut self, now: Time) -> store::Result<()> {
        if now < self.renewals.next_poll || self.editions.latest() == 0 {
            return Ok(());
        }
        let mut due: Vec<(Vec<u8>, AccountId)> = Vec::new();
        let range = Range {
            from: self.renewals.floor.to_bytes().into(),
            to: Some(now.to_bytes().into()),
            backwards: false,
        };
        self.store.scan(Table::Renewals, range, &mut |key, value| {
            due.push((key.into(), store::decode(Table::Renewals, key, value)?));
            Ok(if due.len() < RENEWALS_A_BATCH {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            })
        })?;
        match due.get(RENEWALS_A_BATCH - 1).and_then(|(key, _)| key.first_chunk()) {
            Some(last) => self.renewals.floor = Time::from_bytes(*last),
            None => (self.renewals.floor, self.renewals.next_poll) = (now, now + POLL),
        }
        for (key, id) in due {
            let (user, edition) = (self.known_account(&id)?, self.latest_edition(now)?);
            let mut wallet = self.usual_wallet(user, &edition, now)?;
            self.batch.delete(Table::Renewals, &key);
            let renewed = self.renew(&mut wallet, &edition, now);
            self.put_wallet(wallet, now);
            if renewed {
                self.summon_account(&id, Demand::Report, now);
            }
        }
        Ok(())
    }

    /// Puts an account on a plan and charges the first period, or takes it off its plan.
    pub(super) fn set_plan(
        &mut self,
        id: &AccountId,
        plan: Option<String>,
        now: Time,
    ) -> Result<Account> {
        super::accounts::check_ours(id)?;
        let (user, edition) = (self.existing(id)?, self.latest_edition(now)?);
        let mut wallet = self.usual_wallet(user, &edition, now)?;
        if plan.is_none() || wallet.plan() != plan.as_deref() {
            wallet.user.account.subscription =
                plan.map(|plan| subscribe(&edition, plan, now)).transpose()?;
            self.renew_new(&mut wallet, &edition, now)?;
            self.summon_account(id, Demand::Report, now);
        }
        let account = wallet.user.account.clone();
        self.put_wallet(wallet, now);
        Ok(account)
    }

    fn renew_new(&mut self, wallet: &mut Wallet, edition: &Edition, now: Time) -> Result<()> {
        let records = self.sell(wallet, edition, now, |seller, wallet| seller.renew(wallet));
        if wallet.user.account.subscription.is_some() && wallet.plan().is_none() {
            return Err(EngineError::NoCredit(
                "the account is suspended, or its funds do not cover the plan's fee".into(),
            ));
        }
        records.into_iter().for_each(|record| self.put_record(record));
        self.remind(&wallet.user.account);
        Ok(())
    }

    pub(super) fn add_bundle(
        &mut self,
        id: &AccountId,
        name: &str,
        expires: Option<Time>,
        key: &str,
        now: Time,
    ) -> Result<Bundle> {
        super::accounts::check_ours(id)?;
        let (user, edition) = (self.existing(id)?, self.latest_edition(now)?);
        let memory_key = keys::under(id, key.as_bytes());
        match self.receipts.get(&*self.store, &memory_key)?.and_then(|first| first.at(now)) {
            Some(Receipt::Purchase(first))
                if first.bundle.name == name && first.expires == expires =>
            {
                return Ok(first.bundle);
            }
            Some(_) => return Err(key_reused(key)),
            None => {}
        }
        let offer = edition
            .offers
            .bundle(name)
            .ok_or_else(|| Invalid(format!("the catalog has no bundle {name:?}")))?;
        if expires.is_some_and(|expires| expires <= now) {
            return Err(Invalid("expires lies in the past".into()).into());
        }
        let mut wallet = self.usual_wallet(user, &edition, now)?;
        let (bundle, record) = self
            .sell(&mut wallet, &edition, now, |seller, wallet| seller.sell(wallet, offer, expires))
            .map_err(|unsold| match unsold {
                Unsold::NoCredit => EngineError::NoCredit(format!(
                    "the funds do not cover the bundle's price of {}",
                    offer.price
                )),
                Unsold::TooMany => EngineError::Conflict(format!(
                    "an account holds at most {} bundles",
                    limits::BUNDLES
                )),
            })?;
        self.receipts.put(
            memory_key,
            self.for_a_while(Receipt::Purchase(Purchase { expires, bundle: bundle.clone() }), now),
        );
        record.into_iter().for_each(|record| self.put_record(record));
        self.put_wallet(wallet, now);
        self.summon_account(id, Demand::Report, now);
        Ok(bundle)
    }
}

/// A subscription whose first fee is due now.
pub(super) fn subscribe(edition: &Edition, plan: String, now: Time) -> Result<Subscription> {
    edition
        .offers
        .plan(&plan)
        .ok_or_else(|| Invalid(format!("the catalog has no plan {plan:?}")))?;
    Ok(Subscription { plan, due: now, paid: None })
}
