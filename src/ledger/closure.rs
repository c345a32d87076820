//! Closing an account: at once or on its date, and then the rest once its sessions have ended.

use std::time::Duration;

use super::accounts::{check_ours, check_reason, found, set_profile};
use super::base::Base;
use super::error::{LedgerError, Result};
use super::news::News;
use super::plans;
use super::state::State;
use crate::aggregator::Subscriber;
use crate::balance::{
    Account, Accounts, Closure, ClosureStage, Disposal, Profile, Suspension, TransactionKind,
};
use crate::model::{AccountId, Amount, Time};
use crate::store::{self, StoreError};

/// How often an account that is closing is looked at, soon after and later on.
const RETRY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];

pub(super) fn is_due(account: &Account, now: Time) -> bool {
    account.closure.as_ref().is_some_and(|own| own.stage < ClosureStage::Closed && own.at <= now)
}

/// Closes an account, or sets when that is to happen. One that is closed has its balance dealt with again.
pub(super) fn close(state: &mut State, id: AccountId, mut closure: Closure) -> Result<Account> {
    closure.reason.as_deref().map(check_reason).transpose()?;
    let (mut account, now) =
        (check_ours(&id).and_then(|()| found(&mut state.base, &id))?, state.base.now);
    let (balance, is_later) = (account.balance(), closure.at > now);
    let cause = match closure.balance {
        _ if account.is_erased() => Some("the account has been erased".into()),
        _ if is_later && account.is_closed() => Some("the account is closed already".into()),
        _ if !is_later && account.dependants > 0 => Some(format!(
            "it pays for {} other accounts; close those first, or give them another payer",
            account.dependants
        )),
        None if !balance.is_zero() => Some(format!(
            "the balance is {balance} VU; say whether to pay it out or write it off, with `balance`: pay_out or write_off"
        )),
        _ => None,
    };
    cause.map_or(Ok(()), |cause| Err(LedgerError::Conflict(cause)))?;
    if is_later {
        state.base.remind(&id, closure.at);
        account.closure = Some(closure.into());
        state.base.put_account(account.clone());
        return Ok(account);
    }
    closure.at = now;
    if let Some(first) = account.closure.filter(|own| own.stage >= ClosureStage::Closing) {
        closure = Closure {
            stage: ClosureStage::Closing,
            at: first.at,
            forgiven: first.forgiven,
            reason: closure.reason.or(first.reason),
            ..closure
        };
    }
    Ok(advance(state, id, |account| account.closure = Some(closure.into()))?)
}

/// Takes a closure that is due as far as it can go now, after a `change` to its account.
pub(super) fn advance(
    state: &mut State,
    id: AccountId,
    change: impl FnOnce(&mut Account),
) -> store::Result<Account> {
    let (pricing, now, mut left) = (state.base.pricing(None)?, state.base.now, None);
    let mut holdings = state.load(Subscriber::Account(id.clone()), &[], &pricing)?;
    change(holdings.funds.subscriber());
    plans::change_now(state, (None, &mut left), &mut holdings, &pricing).map_err(|error| {
        match error {
            LedgerError::Store(error) => error,
            other => StoreError(other.to_string()),
        }
    })?;
    for composite in &mut holdings.composites {
        composite.end(false);
        composite.hold(&mut holdings.funds, None);
    }
    let is_in_use = state.sessions.index.of_account(&id).next().is_some();
    let reseller = holdings.funds.reseller().map(Box::from);
    let account = holdings.funds.subscriber();
    let Some(mut closure) = account.closure.take() else { return Ok(account.clone()) };
    let is_over = !is_in_use && !account.has_holds() && account.dependants == 0;
    if closure.stage == ClosureStage::Scheduled {
        account.set_suspension(Some(Suspension {
            reason: Some("closed".into()),
            ..Suspension::default()
        }));
        account.end_bundles(now);
        state.base.news.push(News::Suspended(id.clone()));
    }
    let kind = match closure.balance.filter(|_| is_over && !account.balance().is_zero()) {
        Some(Disposal::PayOut) => {
            Some(TransactionKind::Payout).filter(|_| account.balance() > Amount::ZERO)
        }
        Some(Disposal::WriteOff) => Some(TransactionKind::WriteOff),
        None => None,
    };
    let (amount, reason, waited) =
        (-account.balance(), closure.reason.clone(), now.since(closure.at));
    closure.stage = if is_over { ClosureStage::Closed } else { ClosureStage::Closing };
    closure.forgiven += kind.map_or(Amount::ZERO, |_| amount.at_least_zero());
    account.closure = Some(closure);
    if let Some(kind) = kind {
        state.base.book(&mut holdings.funds.accounts, (&id, kind, amount), reason);
    }
    state.keep(holdings, None, &pricing)?;
    left.into_iter().for_each(|own| state.base.put_record(own));

    // Its payer is at hand by now, and pays for its sessions to their end.
    let mut account = *state.base.known_account(&id)?;
    account.profile.password = None;
    let mut profile =
        Profile { identities: Vec::new(), payer_certificate: None, ..account.profile.clone() };
    match is_over {
        true => (profile.payer, profile.reseller) = (None, reseller),
        false => state.base.remind(&id, now + RETRY[usize::from(waited > RETRY[1])]),
    }
    set_profile(&mut state.base, &mut account, profile)?;
    state.base.put_account(account.clone());
    Ok(account)
}

/// Sets what closed accounts have got back against the debts that were written off.
pub(super) fn recover(base: &mut Base, accounts: &mut Accounts<'_>) {
    let closed = accounts.parties.iter().map(|own| &own.account).filter(|own| own.is_closed());
    for id in closed.map(|own| own.id.clone()).collect::<Vec<_>>() {
        let account = accounts.get_mut(&id);
        let balance = account.balance();
        if let Some(closure) =
            account.closure.as_mut().filter(|own| own.forgiven.min(balance) > Amount::ZERO)
        {
            let amount = closure.forgiven.min(balance);
            closure.forgiven -= amount;
            base.book(
                accounts,
                (&id, TransactionKind::WriteOff, -amount),
                Some("set against the debt that was written off".into()),
            );
        }
    }
}

/// Withdraws a closure that is set for later, or opens an account again, without what it has lost.
pub(super) fn withdraw(state: &mut State, id: &AccountId) -> Result<Account> {
    let mut account = found(&mut state.base, id)?;
    if account.is_erased() {
        return Err(LedgerError::Conflict("the account has been erased".into()));
    } else if account.is_closed() {
        account.set_suspension(None);
    }
    account.closure = None;
    state.base.put_account(account.clone());
    Ok(account)
}
