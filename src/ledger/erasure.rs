//! The commands of an erasure. Each leaves the books balanced, and can be repeated.
//!
//! An account whose id says who it was gets an alias, to which its entries move one by one.

use super::accounts::{check_ours, found};
use super::base::Base;
use super::error::{LedgerError, Result};
use super::keys;
use super::partition::Ledger;
use super::traces::Rewrite;
use crate::balance::{Account, Book, ClosureStage, Transaction};
use crate::model::{AccountId, Amount, Serial};
use crate::store::{self, Table};

/// An account, and the alias that it is getting, if any.
pub(crate) type Erased = (AccountId, Option<AccountId>);

/// Marks a closed account as being erased. Gives its alias, which an earlier try may have chosen.
pub(super) fn begin(
    base: &mut Base,
    id: &AccountId,
    is_renamed: bool,
) -> Result<Option<AccountId>> {
    let mut account = check_ours(id).and_then(|()| found(base, id))?;
    let (balance, has_holds) = (account.balance(), account.has_holds());
    let conflict = |cause: &str| Err(LedgerError::Conflict(cause.into()));
    let closure = match account.closure.as_mut() {
        Some(own) if own.stage == ClosureStage::Erasing => return Ok(own.alias.clone()),
        Some(own) if own.stage == ClosureStage::Closing || has_holds => {
            return conflict("the account is still closing, since its sessions have not ended");
        }
        Some(own) if own.stage >= ClosureStage::Closed && balance.is_zero() => own,
        Some(own) if own.stage >= ClosureStage::Closed => {
            return conflict(&format!(
                "the balance is {balance} VU; close the account again, to pay that out or write it off"
            ));
        }
        _ => return conflict("only a closed account can be erased; close it first"),
    };
    let alias = is_renamed.then(|| AccountId::stored(&format!("erased-{}", base.serial())));
    (closure.stage, closure.alias) = (ClosureStage::Erasing, alias.clone());
    account.forget_usage();
    base.put_account(account);
    Ok(alias)
}

/// The account and its alias, if it gets one. They are to be put back by [`shift`].
fn both(base: &mut Base, (id, alias): &Erased) -> store::Result<Option<[Box<Account>; 2]>> {
    alias
        .as_ref()
        .map(|alias| Ok([base.known_account(id)?, base.known_account(alias)?]))
        .transpose()
}

/// Moves what an entry has added to the balance along with that entry.
fn shift(base: &mut Base, both: [Box<Account>; 2], amount: Amount) {
    for (mut account, change) in both.into_iter().zip([-amount, amount]) {
        account.post(Book::Balance, change);
        base.put_account(account);
    }
}

/// A record of somebody whom the account has paid for only gets the alias.
pub(super) fn record(base: &mut Base, record: Serial, erased: &Erased) -> Result<()> {
    let (Some(mut record), id) = (base.record(record)?, &erased.0) else { return Ok(()) };
    let both = both(base, erased)?;
    if record.account == *id || record.account == AccountId::nobody() {
        record.erase();
    }
    if let Some(both) = both {
        let paid = record
            .postings()
            .iter()
            .filter(|own| own.book == Book::Balance && own.account.as_ref() == Some(id))
            .map(|own| own.amount)
            .sum();
        record.rename(id, &both[1].id);
        base.batch.delete(Table::RecordsByAccount, &keys::under(id, &record.id.to_bytes()));
        shift(base, both, paid);
    }
    base.put_record(record);
    Ok(())
}

pub(super) fn transactions(base: &mut Base, ids: &[Serial], erased: &Erased) -> Result<()> {
    let (keys, both) =
        (ids.iter().map(|id| keys::under(&erased.0, &id.to_bytes())), both(base, erased)?);
    let load = |key: Vec<u8>| {
        Ok(base.everywhere().load::<Transaction>(Table::Movements, &key)?.map(|own| (key, own)))
    };
    let all: Vec<_> = keys.filter_map(|key| load(key).transpose()).collect::<store::Result<_>>()?;
    let sum = all.iter().map(|(_, own)| own.amount).sum();
    for (key, old) in all {
        erased.1.iter().for_each(|_| base.batch.delete(Table::Movements, &key));
        base.put_transaction(&Transaction {
            account: erased.1.clone().unwrap_or(old.account),
            reason: None,
            ..old
        });
    }
    both.into_iter().for_each(|both| shift(base, both, sum));
    Ok(())
}

/// Moves what this partition's expired records have come to.
pub(super) fn carried(ledger: &mut Ledger, erased: &Erased) -> Result<()> {
    let base = &mut ledger.state.base;
    if ledger.retention.has_carried(base, &erased.0)?
        && let Some(both) = both(base, erased)?
    {
        let amount = ledger.retention.rename(base, &erased.0, &both[1].id)?;
        shift(base, both, amount);
    }
    Ok(())
}

pub(super) fn rewrite(base: &mut Base, all: Vec<Rewrite>) {
    for (table, Rewrite(_, key, value)) in
        all.into_iter().filter_map(|own| Some((Table::numbered(own.0)?, own)))
    {
        match value {
            Some(value) => base.batch.put_encoded(table, &key, &value),
            None => base.batch.delete(table, &key),
        }
    }
}

/// Leaves nothing of an account but its id and its books, or with `has_moved` nothing at all.
pub(super) fn finish(base: &mut Base, id: &AccountId, has_moved: bool) -> Result<Account> {
    let mut account = found(base, id)?;
    account.erase(base.now);
    match has_moved {
        true if account.balance().is_zero() => base.accounts.delete(id.clone()),
        true => {
            return Err(LedgerError::Conflict(
                "money has moved during the erasure; ask for it again".into(),
            ));
        }
        false => base.put_account(account.clone()),
    }
    Ok(account)
}
