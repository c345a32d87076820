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
use crate::balance::{Account, Party, Profile, TransactionKind};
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
    if accounts.len() > limits::IMPORT_ACCOUNTS {
        return Err(Invalid(format!(
            "one request imports at most {} accounts",
            limits::IMPORT_ACCOUNTS
        ))
        .into());
    }
    base.accounts.read_ahead(&*base.store, accounts.iter().map(|own| &own.id))?;
    base.identities
        .read_ahead(&*base.store, accounts.iter().flat_map(|own| &own.profile.identities))?;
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
    report.created = fresh.len();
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
    for identity in &new.profile.identities {
        if let Some(owner) = seen.identities.insert(identity.clone(), new.id.clone()) {
            return Err(taken(identity, &owner));
        }
    }
    let mut account = Account::new(new.id.clone(), base.now);
    let (offers, now) = (pricing.offers(), base.now);
    account.suspended = new.suspended;
    account.subscription =
        new.plan.clone().map(|plan| plans::subscribe(offers, plan, now)).transpose()?;
    if let Some(until) = new.paid_until.filter(|until| now < *until) {
        let Some((own, plan)) = account
            .subscription
            .as_mut()
            .and_then(|own| offers.plan(&own.plan).map(|plan| (own, plan)))
        else {
            return conflict("has paid_until, but no plan");
        };
        let (zone, counts) = (&pricing.prices().calendar.zone, (0..PAID_PERIODS).map(|back| -back));
        let count = counts
            .take_while(|count| now < zone.after(until, plan.period, *count))
            .last()
            .unwrap_or(0);
        (own.due, own.paid) =
            (zone.after(until, plan.period, count), Some((until, plan.period, count)));
        account.add_bundles_of((plan, offers), (now, until, count), zone, now);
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
        // Names were not read at first.
        Some(old)
            if Profile {
                name: old.profile.name.clone().or(new.profile.name.clone()),
                ..old.profile.clone()
            } == new.profile =>
        {
            Ok(None)
        }
        Some(_) => conflict("exists with other identities or settings"),
    }
}
