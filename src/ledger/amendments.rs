//! An operator's refunds and reversals.

use super::accounts::{check_ours, check_reason, existing, found};
use super::catalogs::Pricing;
use super::error::{LedgerError, Result};
use super::news::News;
use super::receipts::{Receipt, key_reused};
use super::state::State;
use super::{closure, history, keys};
use crate::aggregator::{self, Holdings, Record, Subscriber, Unrefunded};
use crate::balance::{Account, Transaction, TransactionKind};
use crate::model::{AccountId, Amount, Invalid, Serial, Time};
use crate::store::Table;

fn conflict<T>(cause: impl Into<String>) -> Result<T> {
    Err(LedgerError::Conflict(cause.into()))
}

pub(super) fn record(state: &mut State, id: Serial) -> Result<Record> {
    state.base.record(id)?.ok_or_else(|| LedgerError::NotFound(format!("there is no record {id}")))
}

/// The holdings of a record's subscriber, with all accounts that it has drawn on.
pub(super) fn holdings_of<'a>(
    state: &mut State,
    record: &Record,
    pricing: &'a Pricing,
) -> Result<Holdings<'a>> {
    let mut holdings = state.load(Subscriber::Account(record.account.clone()), &[], pricing)?;
    history::load_payers(&mut state.base, &mut holdings, record)?;
    Ok(holdings)
}

/// Stores holdings in which `record` has been changed. Whoever pays may now have more, or less.
pub(super) fn keep(
    state: &mut State,
    record: Record,
    mut holdings: Holdings<'_>,
    pricing: &Pricing,
) -> Result<()> {
    closure::recover(&mut state.base, &mut holdings.funds.accounts);
    let parties =
        holdings.funds.accounts.parties.iter().map(|own| (&own.account, own.opening_available));
    let news = parties.filter_map(|(own, before)| match own.available() {
        now if now > before => Some(News::ToppedUp(own.id.clone())),
        now => (now < before.min(Amount::ZERO))
            .then(|| News::Terms { account: own.id.clone(), by: None }),
    });
    let news: Vec<_> = news.collect();
    state.keep(holdings, None, pricing)?;
    state.base.put_record(record);
    state.base.news.extend(news);
    Ok(())
}

fn give_back(
    state: &mut State,
    record: &mut Record,
    order: (Option<Amount>, &str),
    (holdings, pricing): (&mut Holdings<'_>, &Pricing),
) -> Result<Record> {
    let parties = record.parties().into_iter().filter(|id| holdings.funds.accounts.has(id));
    if let Some(erased) =
        parties.map(|id| holdings.funds.accounts.get(id)).find(|own| own.is_erased())
    {
        return conflict(format!("the account {:?} has been erased", erased.id.to_string()));
    }
    aggregator::refund_record(record, order, holdings, state.base.context(pricing)).or_else(|why| {
        match why {
            Unrefunded::NothingLeft => conflict("nothing of this charge is left to refund"),
            Unrefunded::TooMuch(left) => {
                conflict(format!("only {left} VU of this charge is left to refund"))
            }
        }
    })
}

/// Takes back the bundle that a record has sold, and gives the price of what was left of it.
pub(super) fn take_back_sold(buyer: &mut Account, sale: &Record, now: Time) -> Option<Amount> {
    let sold =
        buyer.bundles().iter().find(|own| own.sale.is_some_and(|own| own.record == Some(sale.id)));
    let (_, part) = buyer.take_back_sale(sold?.number, now)?;
    Some(part.of(sale.amount).min(sale.refundable()))
}

/// Refunds a record once for each `key`. A bundle that it has sold is taken back, unless an `amount` is named.
pub(super) fn refund(
    state: &mut State,
    id: Serial,
    (amount, reason): (Option<Amount>, String),
    key: &str,
) -> Result<Record> {
    check_reason(&reason)?;
    if amount.is_some_and(|amount| amount <= Amount::ZERO) {
        return Err(Invalid(
            "a refund's amount is more than 0; leave it out for all that is left".into(),
        )
        .into());
    }
    let mut record = record(state, id)?;
    if record.account.partner().is_some() {
        return conflict(
            "a partner or an assertion has paid this, so only the client that has charged it can refund it",
        );
    } else if !record.is_ours_to_amend() {
        return conflict(
            "this record is a refund or a correction; refund the charge that it belongs to",
        );
    }
    let (receipt, asked) = (keys::under(&record.account, key.as_bytes()), (id, amount));
    match state.base.receipt(&receipt)? {
        Some(Receipt::Refund(first, refund)) if first == asked => {
            return self::record(state, refund);
        }
        Some(_) => return Err(key_reused(key)),
        None => {}
    }
    let pricing = state.base.pricing(None)?;
    let mut holdings = holdings_of(state, &record, &pricing)?;
    let buyer = Some(holdings.funds.subscriber()).filter(|_| amount.is_none());
    let unused = buyer.and_then(|buyer| take_back_sold(buyer, &record, state.base.now));
    if unused.is_some_and(|own| own.is_zero()) {
        return conflict(
            "the bundle is used up, or its price has been refunded; name an amount to give money back",
        );
    }
    let refund =
        give_back(state, &mut record, (amount.or(unused), &reason), (&mut holdings, &pricing))?;
    let account = record.account.clone();
    keep(state, record, holdings, &pricing)?;
    state.base.put_receipt(receipt, Receipt::Refund(asked, refund.id));
    state.base.news.extend(unused.map(|_| News::Terms { account, by: None }));
    Ok(refund)
}

/// Takes a bundle back that was sold, and refunds the price of what is left of it. It can be done once.
pub(super) fn take_back_bundle(
    state: &mut State,
    id: AccountId,
    number: u64,
    reason: String,
) -> Result<Option<Record>> {
    check_reason(&reason).and_then(|()| existing(&mut state.base, &id))?;
    let pricing = state.base.pricing(None)?;
    let mut holdings = state.load(Subscriber::Account(id.clone()), &[], &pricing)?;
    let Some((sale, part)) = holdings.funds.subscriber().take_back_sale(number, state.base.now)
    else {
        return conflict(
            "the account has no such bundle that was sold; it may be a plan's, or have been taken back",
        );
    };
    let record = sale.record.map(|id| state.base.record(id)).transpose()?.flatten();
    let due = record.map(|own| (part.of(own.amount).min(own.refundable()), own));
    let refund = match due.filter(|(amount, _)| !amount.is_zero()) {
        Some((amount, mut record)) => {
            history::load_payers(&mut state.base, &mut holdings, &record)?;
            let refund =
                give_back(state, &mut record, (Some(amount), &reason), (&mut holdings, &pricing))?;
            keep(state, record, holdings, &pricing).map(|()| Some(refund))?
        }
        None => state.keep(holdings, None, &pricing).map(|()| None)?,
    };
    state.base.news.push(News::Terms { account: id, by: None });
    Ok(refund)
}

/// Undoes a top-up or an adjustment, once. The same `key` gets that reversal again.
pub(super) fn reverse(
    state: &mut State,
    (account, id): (AccountId, Serial),
    reason: String,
    key: &str,
) -> Result<Transaction> {
    check_reason(&reason)
        .and_then(|()| check_ours(&account))
        .and_then(|()| found(&mut state.base, &account))?;
    // No key of a client has a zero byte.
    let (receipt, once) = (
        keys::under(&account, key.as_bytes()),
        keys::under(&account, &keys::under(&"", &id.to_bytes())),
    );
    match state.base.receipt(&receipt)? {
        Some(Receipt::Transaction(first)) if first.reversal_of == Some(id) => return Ok(first),
        Some(_) => return Err(key_reused(key)),
        None => existing(&mut state.base, &account)?,
    };
    let place = keys::under(&account, &id.to_bytes());
    let old: Option<Transaction> = state.base.everywhere().load(Table::Movements, &place)?;
    let old =
        old.ok_or_else(|| LedgerError::NotFound(format!("the account has no transaction {id}")))?;
    if !matches!(old.kind, TransactionKind::Topup | TransactionKind::Adjustment)
        || old.reversal_of.is_some()
    {
        return conflict("only a top-up or an adjustment can be reversed");
    } else if state.base.receipt(&once)?.is_some() {
        return conflict("it has been reversed already");
    }
    let pricing = state.base.pricing(None)?;
    let mut holdings = state.load(Subscriber::Account(account.clone()), &[], &pricing)?;
    let base = &mut state.base;
    let new = holdings.funds.accounts.deposit(
        base.serial(),
        &account,
        old.kind,
        (-old.amount, &[]),
        Some(reason),
    );
    let new = Transaction { reversal_of: Some(id), ..new };
    base.put_transaction(&new);
    base.put_transaction(&Transaction { reversed_by: Some(new.id), ..old });
    [receipt, once]
        .into_iter()
        .for_each(|key| base.put_receipt(key, Receipt::Transaction(new.clone())));
    base.news.push(if new.amount > Amount::ZERO {
        News::ToppedUp(account)
    } else {
        News::Terms { account, by: None }
    });
    state.keep(holdings, None, &pricing)?;
    Ok(new)
}
