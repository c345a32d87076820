//! Finding the charges that a refund may undo.
//!
//! An account names the latest record for each service, and each charge the record before it. So
//! no index is written, and a refund reads only as far back as it must.

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};

use super::base::Base;
use crate::aggregator::{Holdings, Record};
use crate::balance::Charge;
use crate::model::{Serial, limits};
use crate::store::Result;

/// The subscriber's records with charges whose key is `wanted`. It goes back through the charges
/// of each key until there are `enough`. The accounts that they have drawn on are added to
/// `holdings`.
pub(super) fn latest(
    base: &mut Base,
    holdings: &mut Holdings<'_>,
    wanted: impl Fn(&str) -> bool,
    mut enough: impl FnMut(&Record, &Charge) -> bool,
) -> Result<Vec<Record>> {
    let account = holdings.funds.accounts.get(holdings.funds.usual.subscriber());
    let keys = account.latest_charges().filter(|key| wanted(key));
    let mut next: BTreeSet<(Serial, String)> =
        keys.filter_map(|key| Some((account.latest_charge(key)?, key.into()))).collect();
    // Late usage adds a charge to an old record, so the way back may pass a record several times.
    let (mut read, mut passes) = (BTreeMap::new(), BTreeMap::<_, usize>::new());
    while let Some((id, key)) = next.pop_last().filter(|_| read.len() < limits::REFUND_DEPTH) {
        let record = match read.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(base.record(id)?),
        };
        let Some(record) = record else { continue };
        let passed = passes.entry((id, key.clone())).or_default();
        let linked = record.charges.iter().rev().filter(|charge| charge.previous.is_some());
        let charge = linked.filter(|charge| charge.purpose.debit_key() == key).nth(*passed);
        *passed += 1;
        if let Some(charge) = charge.filter(|charge| !enough(record, charge)) {
            next.extend(charge.previous.map(|previous| (previous, key)));
        }
    }
    let is_open = |charge: &Charge| !charge.refundable().is_zero();
    let mut records: Vec<Record> = read.into_values().rev().flatten().collect();
    records.retain(|record| record.charges.iter().any(is_open));
    records.iter().try_for_each(|record| load_payers(base, holdings, record))?;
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
