//! Finding the charges that a refund may undo.
//!
//! An account names the latest record for each service, and each charge the record before it. So
//! no index is written, and a refund reads only as far back as it must.

use std::collections::BTreeSet;

use super::base::Base;
use crate::aggregator::{Holdings, Record};
use crate::model::{Serial, limits};
use crate::store::Result;

/// The subscriber's records with charges whose key is `wanted`, the latest first, until there are
/// `enough`. The accounts that they have drawn on are added to `holdings`.
pub(super) fn latest(
    base: &mut Base,
    holdings: &mut Holdings<'_>,
    wanted: impl Fn(&str) -> bool,
    mut enough: impl FnMut(&Record) -> bool,
) -> Result<Vec<Record>> {
    let account = holdings.funds.accounts.get(holdings.funds.usual.subscriber());
    let heads = account.latest_charges().filter(|key| wanted(key));
    let mut next: BTreeSet<Serial> = heads.filter_map(|key| account.latest_charge(key)).collect();
    let (mut seen, mut records) = (BTreeSet::new(), Vec::new());
    while let Some(id) = next.pop_last().filter(|_| seen.len() < limits::REFUND_DEPTH) {
        let Some(record) = seen.insert(id).then(|| base.record(id)).transpose()?.flatten() else {
            continue;
        };
        let own = || record.charges.iter().filter(|charge| wanted(&charge.purpose.debit_key()));
        next.extend(own().filter_map(|charge| charge.previous));
        if own().any(|charge| !charge.refundable().is_zero()) {
            load_payers(base, holdings, &record)?;
            let is_last = enough(&record);
            records.push(record);
            if is_last {
                break;
            }
        }
    }
    Ok(records)
}

/// Adds the accounts that a record has drawn on, as far as they are in this partition.
pub(super) fn load_payers(
    base: &mut Base,
    holdings: &mut Holdings<'_>,
    record: &Record,
) -> Result<()> {
    let sources = record.charges.iter().flat_map(|charge| charge.source.accounts());
    for id in sources.chain(record.parties()) {
        if !holdings.funds.accounts.has(id) && base.account(id)?.is_some() {
            base.load(&mut holdings.funds.accounts, [id])?;
        }
    }
    Ok(())
}

/// Stores those of `records` that one of the refunds among `written` has changed.
pub(super) fn keep_refunded(base: &mut Base, records: Vec<Record>, written: &[Record]) {
    let is_changed = |record: &Record| written.iter().any(|new| record.refunded_by == Some(new.id));
    for record in records.into_iter().filter(is_changed) {
        base.records.put(record.id.to_bytes(), record);
    }
}
