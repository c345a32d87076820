//! The operator's commands on accounts and their limits.

use minicbor::{Decode, Encode};

use super::base::Base;
use super::error::{LedgerError, Result};
use super::keys;
use super::listings::Listing;
use super::news::News;
use super::receipts::{Receipt, key_reused};
use super::state::State;
use crate::aggregator::{self, Subscriber};
use crate::balance::{
    Account, Profile, Suspension, SuspensionKind, Tenure, Transaction, TransactionKind, UsageLimits,
};
use crate::model::{AccountId, Amount, Identity, Invalid, limits};
use crate::store::{self, Table};

/// A top-up or an adjustment.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Deposit {
    #[n(0)]
    pub(crate) account: AccountId,
    #[n(1)]
    pub(crate) kind: TransactionKind,
    #[n(2)]
    pub(crate) amount: Amount,
    #[n(3)]
    pub(crate) reason: Option<String>,
    /// The same key on the same account gets the first result again.
    #[n(4)]
    pub(crate) key: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
#[cbor(index_only)]
pub(crate) enum IdentityChange {
    #[n(0)]
    Add,
    #[n(1)]
    Remove,
    #[n(2)]
    Block,
    #[n(3)]
    Unblock,
}

/// Whose usage limits.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) enum Holder {
    #[n(0)]
    Account(#[n(0)] AccountId),
    #[n(1)]
    Group(#[n(0)] AccountId),
}

pub(crate) fn taken(identity: &Identity, owner: &AccountId) -> LedgerError {
    LedgerError::Conflict(format!(
        "the identity {identity} belongs to the account {:?}",
        owner.to_string()
    ))
}

/// Only roaming and settlements may change a partner's account, so that its records explain it.
pub(crate) fn check_ours(id: &AccountId) -> Result<()> {
    match id.partner() {
        Some(_) => Err(Invalid(format!("{:?} is kept for a partner", id.to_string())).into()),
        None => Ok(()),
    }
}

pub(super) fn check_reason(reason: &str) -> Result<()> {
    match reason.trim().is_empty() || reason.len() > limits::TEXT_BYTES {
        true => Err(Invalid(format!("a reason has 1 to {} bytes", limits::TEXT_BYTES)).into()),
        false => Ok(()),
    }
}

/// An account, even if it is closed.
pub(super) fn found(base: &mut Base, id: &AccountId) -> Result<Account> {
    base.account(id)?.filter(|_| !id.is_roamer()).ok_or_else(|| LedgerError::NoAccount(id.clone()))
}

fn check_open(account: &Account) -> Result<()> {
    match account.is_closed() {
        true => Err(LedgerError::Conflict(format!(
            "the account {:?} is closed",
            account.id.to_string()
        ))),
        false => Ok(()),
    }
}

pub(super) fn existing(base: &mut Base, id: &AccountId) -> Result<Account> {
    found(base, id).and_then(|account| check_open(&account).map(|()| account))
}

/// Checks a profile against the other accounts.
pub(super) fn check_profile(base: &mut Base, account: &Account, profile: &Profile) -> Result<()> {
    profile.payer.iter().chain([&account.id]).try_for_each(check_ours)?;
    let members: Vec<_> = profile.members().collect();
    base.identities.read_ahead(&*base.store, members.iter())?;
    for identity in &members {
        if let Some(owner) =
            base.identities.get(&*base.store, identity)?.filter(|owner| *owner != account.id)
        {
            return Err(taken(identity, &owner));
        }
    }
    let Some(payer) = &profile.payer else { return Ok(()) };
    if *payer == account.id {
        return Err(Invalid("an account cannot be its own payer; leave payer out".into()).into());
    }
    let name = format!("{:?}", payer.to_string());
    let cause = match base.any_account(payer)? {
        None => format!("there is no account {name} to be the payer"),
        Some(payer) if payer.is_closed() => format!("{name} is closed, so it cannot be the payer"),
        Some(payer) if payer.profile.payer.is_some() => {
            format!("{name} has a payer itself, so it cannot be one")
        }
        Some(_) if account.dependants > 0 => {
            "the account pays for others, so it cannot have a payer".into()
        }
        Some(_) => return Ok(()),
    };
    Err(Invalid(cause).into())
}

pub(super) fn set_profile(
    base: &mut Base,
    account: &mut Account,
    profile: Profile,
) -> store::Result<()> {
    if profile.payer != account.profile.payer {
        let [old, new] = [&account.profile.payer, &profile.payer]
            .map(|id| id.as_ref().map(|id| base.known_account(id)).transpose());
        for (mut payer, change) in
            [(old?, -1), (new?, 1)].into_iter().filter_map(|(payer, change)| Some((payer?, change)))
        {
            payer.dependants = payer.dependants.saturating_add_signed(change);
            match change {
                1 => base.batch.put(Table::Lines, &keys::line(&payer.id, &account.id), &account.id),
                _ => base.batch.delete(Table::Lines, &keys::line(&payer.id, &account.id)),
            }
            base.put_account(payer);
        }
    }
    let only_in = |one: &Profile, other: &Profile| -> Vec<_> {
        one.identities.iter().flat_map(|own| own.without(&other.identities)).collect()
    };
    for identity in only_in(&account.profile, &profile).iter().flat_map(Identity::members) {
        let tenure = Tenure { until: Some(base.now), ..account.tenure(&identity) };
        base.holders.put(keys::under(&identity, &base.now.to_bytes()), tenure);
        base.identities.delete(identity);
    }
    for identity in only_in(&profile, &account.profile).iter().flat_map(Identity::members) {
        base.identities.put(identity, account.id.clone());
    }
    let (listing, is_new) = (Listing::of(&account.id, &profile), account.created == base.now);
    if is_new || listing != Listing::of(&account.id, &account.profile) {
        base.listings.push(Listing { replaces: !is_new, ..listing });
    }
    let password =
        profile.password.clone().or(account.profile.password.take()).filter(|own| own.is_sealed());
    let old = std::mem::replace(&mut account.profile, Profile { password, ..profile });
    account.note_gains(&old.identities, base.now);
    account.start_limits(base.now);
    Ok(())
}

/// Creates an account or replaces its profile. Says whether it is new.
pub(super) fn put(base: &mut Base, id: AccountId, profile: Profile) -> Result<(Account, bool)> {
    let (profile, found) = (profile.checked()?, base.account(&id)?);
    let is_new = found.is_none();
    let mut account = found.unwrap_or_else(|| Account::new(id.clone(), base.now));
    check_open(&account)?;
    check_profile(base, &account, &profile)?;
    let is_news = profile.has_other_terms(&account.profile);
    set_profile(base, &mut account, profile)?;
    base.news.extend(is_news.then_some(News::Terms { account: id, by: None }));
    base.put_account(account.clone());
    Ok((account, is_new))
}

/// Adding one that it has, or taking away one that it has not, changes nothing.
pub(super) fn change_identity(
    base: &mut Base,
    id: AccountId,
    identity: Identity,
    change: IdentityChange,
) -> Result<Account> {
    let mut account = check_ours(&id).and_then(|()| existing(base, &id))?;
    let (mut profile, named) = (account.profile.clone(), std::slice::from_ref(&identity));
    let less = |all: &[Identity]| all.iter().flat_map(|own| own.without(named)).collect();
    match change {
        IdentityChange::Add => {
            profile.identities.extend(identity.without(&account.profile.identities))
        }
        IdentityChange::Remove => profile.identities = less(&profile.identities),
        IdentityChange::Block | IdentityChange::Unblock
            if !profile.has(&identity) && !account.blocks(named) =>
        {
            return Err(LedgerError::NotFound(format!("the account has no identity {identity}")));
        }
        IdentityChange::Block => account.blocked.extend(identity.without(&account.blocked)),
        IdentityChange::Unblock => account.blocked = less(&account.blocked),
    }
    if account.blocked.len() > limits::BARS {
        return Err(
            Invalid(format!("an account blocks at most {} identities", limits::BARS)).into()
        );
    }
    if profile != account.profile {
        let profile = profile.checked()?;
        check_profile(base, &account, &profile)?;
        set_profile(base, &mut account, profile)?;
    }
    base.news.extend((change == IdentityChange::Block).then_some(News::Blocked(id, identity)));
    base.put_account(account.clone());
    Ok(account)
}

pub(super) fn set_suspension(
    base: &mut Base,
    id: AccountId,
    suspension: Option<Suspension>,
) -> Result<Account> {
    let (suspension, mut account) =
        (suspension.map(Suspension::checked).transpose()?, existing(base, &id)?);
    base.news.extend(suspension.as_ref().map(|own| match own.kind {
        SuspensionKind::All => News::Suspended(id),
        SuspensionKind::Chargeable => News::Restricted(id),
    }));
    account.vigil.iter_mut().filter(|_| suspension.is_none()).for_each(|own| own.release(base.now));
    account.set_suspension(suspension);
    base.put_account(account.clone());
    Ok(account)
}

/// A release lifts a suspension that a fraud rule has made, and no other.
pub(super) fn guard(
    base: &mut Base,
    id: AccountId,
    exempt: Option<Vec<String>>,
) -> Result<Account> {
    let mut account = existing(base, &id)?;
    match exempt {
        Some(exempt) => account.vigil.get_or_insert_default().exempt = exempt,
        None if account.suspension().is_some_and(|own| own.is_for_fraud) => {
            return set_suspension(base, id, None);
        }
        None => account.vigil.iter_mut().for_each(|own| own.release(base.now)),
    }
    base.put_account(account.clone());
    Ok(account)
}

pub(super) fn set_limits(
    base: &mut Base,
    holder: Holder,
    name: Option<String>,
    limits: Option<UsageLimits>,
) -> Result<()> {
    match holder {
        Holder::Account(id) => {
            let mut account = existing(base, &id)?;
            account.limits = UsageLimits::changed(account.limits.clone(), name, limits, base.now)?;
            base.news.push(News::Terms { account: id, by: None });
            base.put_account(account);
        }
        Holder::Group(group) => {
            let old = base.groups.get(&*base.store, &group)?;
            let limits = UsageLimits::changed(old, name, limits, base.now)?;
            base.news.push(News::Group(group.clone()));
            match limits {
                Some(limits) => base.groups.put(group, limits),
                None => base.groups.delete(group),
            }
        }
    }
    Ok(())
}

pub(super) fn deposit(
    state: &mut State,
    Deposit { account, kind, amount, reason, key }: Deposit,
) -> Result<Transaction> {
    check_ours(&account)?;
    let invalid = |cause: String| Err(Invalid(cause).into());
    if reason.as_ref().is_some_and(|reason| reason.len() > limits::TEXT_BYTES) {
        return invalid(format!("a reason has at most {} bytes", limits::TEXT_BYTES));
    }
    if amount.is_zero() || (kind == TransactionKind::Topup && amount < Amount::ZERO) {
        return invalid(format!(
            "the amount {amount} adds nothing; to take money away, make a negative adjustment"
        ));
    }
    let own = found(&mut state.base, &account)?;
    let receipt = keys::under(&account, key.as_bytes());
    match state.base.receipt(&receipt)? {
        Some(Receipt::Transaction(first))
            if (first.kind, first.amount, &first.reason) == (kind, amount, &reason) =>
        {
            return Ok(first);
        }
        Some(_) => return Err(key_reused(&key)),
        // A debt can be paid afterwards.
        None if !own.is_erased() && amount > Amount::ZERO && amount <= -own.balance() => {}
        None => check_open(&own)?,
    }
    let pricing = state.base.pricing(None)?;
    let mut holdings = state.load(Subscriber::Account(account.clone()), &[], &pricing)?;
    let transaction =
        state.base.book(&mut holdings.funds.accounts, (&account, kind, amount), reason);
    state.base.put_receipt(receipt, Receipt::Transaction(transaction.clone()));
    aggregator::renew(&mut holdings, state.base.context(&pricing));
    if amount > Amount::ZERO {
        state.base.news.push(News::ToppedUp(account));
    } else if holdings.funds.accounts.get(&account).available() < Amount::ZERO {
        state.base.news.push(News::Terms { account, by: None });
    }
    state.keep(holdings, None, &pricing)?;
    Ok(transaction)
}
