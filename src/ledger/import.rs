//! Creating many accounts, all or none.

use std::collections::{HashMap, HashSet};

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::accounts::{check_profile, set_profile, taken};
use super::base::Base;
use super::catalogs::Pricing;
use super::error::{LedgerError, Result};
use super::plans;
use crate::balance::{
    Account, Offers, Party, Period, Profile, Subscription, Suspension, TransactionKind,
};
use crate::model::{AccountId, Amount, Identity, Invalid, Time, limits};

/// Periods before `paid_until` that bring their own bundles.
const PAID_PERIODS: i64 = 1_000;

#[derive(Debug, Clone, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewAccount {
    #[n(0)]
    pub(crate) id: AccountId,
    #[n(1)]
    pub(crate) profile: Profile,
    /// Booked as an adjustment.
    #[serde(default)]
    #[n(2)]
    pub(crate) balance: Amount,
    /// Its first fee is charged as soon as the funds cover it.
    #[n(3)]
    pub(crate) plan: Option<String>,
    /// Until when the plan has been paid elsewhere. It has the plan's bundles until then.
    #[n(4)]
    pub(crate) paid_until: Option<Time>,
    #[serde(default)]
    #[cbor(n(5), default)]
    pub(crate) suspended: bool,
    /// It suspends the account too.
    #[n(6)]
    pub(crate) suspension: Option<Suspension>,
    #[serde(default)]
    #[cbor(n(7), default)]
    pub(crate) bundles: Vec<Leftover>,
}

/// What is left of a bundle of the catalog. It costs nothing, and takes the place of one that
/// `paid_until` brings.
#[derive(Debug, Clone, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Leftover {
    #[n(0)]
    pub(crate) bundle: String,
    /// Like `42min`, `2520s`, `1.5GB`, `20` or `unlimited`.
    #[n(1)]
    pub(crate) left: String,
    /// In place of the plan's period or the bundle's validity.
    #[n(2)]
    pub(crate) expires: Option<Time>,
}

impl NewAccount {
    pub(crate) fn new(id: AccountId, profile: Profile) -> Self {
        let (balance, plan, paid_until, suspended, suspension, bundles) = Default::default();
        Self { id, profile, balance, plan, paid_until, suspended, suspension, bundles }
    }

    /// What is accepted of it, but unlikely to be meant.
    fn doubt(&self, offers: &Offers, now: Time) -> Option<String> {
        let plan = self.plan.as_ref().and_then(|id| offers.plan(id));
        let is_paid = self.paid_until.is_some_and(|until| now < until);
        if self.paid_until.is_some() && !is_paid && plan.is_some_and(|own| own.terms.is_postpaid) {
            return Some("has a paid_until in the past; its plan starts now, and the time between is not booked".into());
        }
        self.bundles.iter().enumerate().find_map(|(place, Leftover { bundle, left, expires })| {
            let offer = offers.bundle(bundle)?;
            let is_plans = plan.is_some_and(|own| {
                own.bundles.iter().any(|own| offers.bundles[*own].id == *bundle)
            });
            let is_twin = |other: &Leftover| (&other.bundle, other.expires) == (bundle, *expires);
            let cause = match expires {
                Some(end) if *end <= now => "with an expiry in the past, so it is dropped",
                None if is_plans && !is_paid && offer.validity.is_none() => {
                    "without an expiry, beside the one that its plan brings"
                }
                _ if self.bundles[..place].iter().any(is_twin) => "twice",
                _ if offer.rollover.is_none() && offer.read_left(left).ok()? > offer.size => {
                    "with more left than its size"
                }
                _ => return None,
            };
            Some(format!("has the bundle {bundle:?} {cause}"))
        })
    }

    /// Refuses more than one request may have.
    pub(crate) fn check_count(all: &[Self]) -> Result<()> {
        let (accounts, identities) = (limits::IMPORT_ACCOUNTS, limits::IMPORT_IDENTITIES);
        if all.len() > accounts
            || all.iter().map(|own| own.profile.size()).sum::<usize>() > identities
        {
            let cause = format!(
                "one request imports at most {accounts} accounts, with {identities} identities and numbers"
            );
            return Err(Invalid(cause).into());
        }
        Ok(())
    }
}

#[derive(Debug, Default, Encode, Decode, Serialize, Deserialize, ToSchema)]
pub(crate) struct ImportReport {
    #[n(0)]
    pub(crate) created: usize,
    /// Accounts that were there already, just as described. Their balances are left alone.
    #[n(1)]
    pub(crate) unchanged: usize,
    /// Why nothing was imported, if that is so.
    #[n(2)]
    pub(crate) conflicts: Vec<ImportConflict>,
    /// What was accepted, but is unlikely to do what is meant.
    #[cbor(n(3), default)]
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) warnings: Vec<String>,
    /// The sum of the new accounts' opening balances.
    #[cbor(n(4), default)]
    #[serde(default)]
    pub(crate) balances: Amount,
    /// That of the plans' fees which are booked at once. A payer is taken to have the funds for its lines.
    #[cbor(n(5), default)]
    #[serde(default)]
    pub(crate) fees: Amount,
    /// That of the fees which are due, but wait for funds or for the end of a suspension.
    #[cbor(n(6), default)]
    #[serde(default)]
    pub(crate) unpaid_fees: Amount,
}

impl ImportReport {
    /// Adds the counts and the sums of another.
    pub(crate) fn add(&mut self, other: &Self) {
        self.created += other.created;
        self.unchanged += other.unchanged;
        self.balances += other.balances;
        self.fees += other.fees;
        self.unpaid_fees += other.unpaid_fees;
        self.warnings.extend(other.warnings.iter().cloned());
    }

    fn count(&mut self, (account, new): &(Account, NewAccount), pricing: &Pricing) {
        self.created += 1;
        self.balances += new.balance;
        let doubt = new.doubt(pricing.offers(), account.created);
        self.warnings
            .extend(doubt.map(|cause| format!("the account {:?} {cause}", new.id.to_string())));
        let unpaid = account.subscription.as_ref().filter(|own| own.paid.is_none());
        let Some((own, plan)) =
            unpaid.and_then(|own| Some((own, pricing.offers().plan(&own.plan)?)))
        else {
            return;
        };
        let fee = own.next_period(plan, &pricing.prices().calendar.zone, account.created).cost();
        let is_covered =
            new.profile.payer.is_some() || fee <= new.balance + new.profile.credit_limit;
        match plan.terms.is_postpaid || (is_covered && !account.suspended) {
            true => self.fees += fee,
            false => self.unpaid_fees += fee,
        }
    }
}

#[derive(Debug, Encode, Decode, Serialize, Deserialize, ToSchema)]
pub(crate) struct ImportConflict {
    /// The account's place in the request, from 0.
    #[n(0)]
    pub(crate) index: usize,
    #[n(1)]
    pub(crate) cause: String,
}

#[derive(Default)]
struct Seen {
    expected_payers: HashSet<AccountId>,
    accounts: HashSet<AccountId>,
    identities: HashMap<Identity, AccountId>,
}

pub(super) fn import(
    base: &mut Base,
    accounts: Vec<NewAccount>,
    trial: Option<Vec<AccountId>>,
) -> Result<ImportReport> {
    NewAccount::check_count(&accounts)?;
    base.accounts.read_ahead(&*base.store, accounts.iter().map(|own| &own.id))?;
    let identities: Vec<_> = accounts.iter().flat_map(|own| own.profile.members()).collect();
    base.identities.read_ahead(&*base.store, identities.iter())?;
    let (pricing, mut report, mut fresh) =
        (base.pricing(None)?, ImportReport::default(), Vec::new());
    let mut seen =
        Seen { expected_payers: trial.iter().flatten().cloned().collect(), ..Seen::default() };
    for (index, account) in accounts.into_iter().enumerate() {
        match vet(base, account, &mut seen, &pricing) {
            Ok(Some(account)) => fresh.push(account),
            Ok(None) => report.unchanged += 1,
            Err(failure @ LedgerError::Store(_)) => return Err(failure),
            Err(cause) => report.conflicts.push(ImportConflict { index, cause: cause.to_string() }),
        }
    }
    if !report.conflicts.is_empty() {
        return Ok(report);
    }
    fresh.iter().for_each(|own| report.count(own, &pricing));
    for (mut account, new) in fresh.into_iter().filter(|_| trial.is_none()) {
        set_profile(base, &mut account, new.profile)?;
        let mut accounts = base.no_accounts(&pricing);
        accounts.parties.push(Party::new(account, None));
        if !new.balance.is_zero() {
            base.book(
                &mut accounts,
                (&new.id, TransactionKind::Adjustment, new.balance),
                Some("opening balance".into()),
            );
        }
        // An opening balance is no news, but the plan's first fee is due.
        (accounts.parties[0].opening_balance, accounts.parties[0].opening_plan) =
            (new.balance, None);
        base.keep(accounts, None);
    }
    Ok(report)
}

/// The account to create, and `None` if it is there already.
fn vet(
    base: &mut Base,
    new: NewAccount,
    seen: &mut Seen,
    pricing: &Pricing,
) -> Result<Option<(Account, NewAccount)>> {
    let new = NewAccount { profile: new.profile.checked()?, ..new };
    let conflict =
        |cause| Err(LedgerError::Conflict(format!("the account {:?} {cause}", new.id.to_string())));
    if !seen.accounts.insert(new.id.clone()) {
        return conflict("is named twice");
    }
    for identity in new.profile.members() {
        if let Some(owner) =
            seen.identities.insert(identity.clone(), new.id.clone()).filter(|own| *own != new.id)
        {
            return Err(taken(&identity, &owner));
        }
    }
    let mut account = Account::new(new.id.clone(), base.now);
    let (offers, now) = (pricing.offers(), base.now);
    let suspension = new.suspension.clone().or(new.suspended.then(Suspension::default));
    account.set_suspension(suspension.map(Suspension::checked).transpose()?);
    let plan = new.plan.as_deref().map(|plan| plans::known(offers, plan)).transpose()?;
    account.subscription = plan.map(|plan| Subscription::new(plan.id.clone(), now));
    let (zone, mut of_plan) = (&pricing.prices().calendar.zone, Vec::new());
    if let Some(until) = new.paid_until.filter(|until| now < *until) {
        let Some((own, plan)) = account.subscription.as_mut().zip(plan) else {
            return conflict("has paid_until, but no plan");
        };
        let counts = (0..PAID_PERIODS).map(|back| -back);
        let count = counts
            .take_while(|count| now < zone.after(until, plan.period, *count))
            .last()
            .unwrap_or(0);
        (own.due, own.paid) =
            (zone.after(until, plan.period, count), Some((until, plan.period, count)));
        let period = Period::new(plan, (now, until, count), zone);
        of_plan = account.add_bundles_of((plan, offers), &period, zone, now);
    }
    if new.bundles.len() > limits::BUNDLES_APART {
        return Err(Invalid(format!(
            "an account is imported with at most {} bundles",
            limits::BUNDLES_APART
        ))
        .into());
    }
    for Leftover { bundle, left, expires } in &new.bundles {
        let offer = offers
            .bundle(bundle)
            .ok_or_else(|| Invalid(format!("the catalog has no bundle {bundle:?}")))?;
        account.carry_over(offer, (offer.read_left(left)?, *expires), &of_plan, (zone, now));
    }
    let old = base.own_account(&new.id)?;
    let payer = new
        .profile
        .payer
        .clone()
        .filter(|own| old.is_none() && !seen.expected_payers.contains(own));
    check_profile(base, &account, &Profile { payer, ..new.profile.clone() })?;
    match old {
        None => Ok(Some((account, new))),
        Some(old) if old.is_closed() => conflict("is closed"),
        // Names were not read at first.
        Some(old)
            if Profile {
                name: old.profile.name.clone().or(new.profile.name.clone()),
                password: new.profile.password.clone(),
                ..old.profile.clone()
            } == new.profile =>
        {
            Ok(None)
        }
        Some(_) => conflict("exists with other identities or settings"),
    }
}
