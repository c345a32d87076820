//! Finding the charges that a refund may undo.
//!
//! An account names the latest record for each service, and each charge the record before it. So
//! no index is written, and a refund reads only as far back as it must.

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};
use std::ops::ControlFlow;

use super::base::Base;
use super::keys;
use crate::aggregator::{Holdings, Record};
use crate::balance::{Accounts, Charge};
use crate::model::{AccountId, Serial, limits};
use crate::store::{Result, Table};

/// Under this key, which is no service's, an account has where its records of format 1 end.
pub(super) const FORMAT1: &str = "\0";

/// The subscriber's records with charges whose key is `wanted`. It goes back through the charges
/// of each key until there are `enough`. The accounts that they have drawn on are added to
/// `holdings`. It also says whether it has had to give up before that.
pub(super) fn latest(
    base: &mut Base,
    holdings: &mut Holdings<'_>,
    wanted: impl Fn(&str) -> bool,
    mut enough: impl FnMut(&Record, &Charge) -> bool,
) -> Result<(Vec<Record>, bool)> {
    let account = holdings.funds.accounts.get(holdings.funds.usual.subscriber());
    let keys = account.latest_charges().filter(|key| *key != FORMAT1 && wanted(key));
    let mut next: BTreeSet<(Serial, String)> =
        keys.filter_map(|key| Some((account.latest_charge(key)?, key.into()))).collect();
    // Late usage adds a charge to an old record, so the way back may pass a record several times.
    let (mut read, mut passes) = (BTreeMap::new(), BTreeMap::<_, usize>::new());
    let mut oldest = Serial::MAX;
    while read.len() < limits::REFUND_DEPTH
        && let Some((id, key)) = next.pop_last()
    {
        let record = match read.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(base.record(id)?),
        };
        let Some(record) = record else { continue };
        let passed = passes.entry((id, key.clone())).or_default();
        let linked = record.charges.iter().rev().filter(|charge| charge.previous.is_some());
        let mut linked = linked.filter(|charge| charge.purpose.debit_key() == key);
        let (count, charge) = (linked.clone().count(), linked.nth(*passed));
        *passed += 1;
        let Some(charge) = charge else { continue };
        // A composite's charges are older than its record, and than some of the records before it.
        oldest = oldest.min(charge.id);
        let is_enough = enough(record, charge);
        // The first charge of a key names its own record.
        let is_first = charge.previous == Some(id) && *passed >= count;
        let previous =
            charge.previous.filter(|previous| !is_first && (!is_enough || *previous > oldest));
        next.extend(previous.map(|previous| (previous, key)));
    }
    let is_open = |charge: &Charge| charge.is_folded || !charge.refundable().is_zero();
    let mut records: Vec<Record> = read.into_values().rev().flatten().collect();
    records.retain(|record| record.charges.iter().any(is_open));
    records.iter().try_for_each(|record| load_payers(base, holdings, record))?;
    Ok((records, !next.is_empty()))
}

/// The subscriber's records of format 1 that have `wanted` charges, back until there are `enough`.
pub(super) fn of_format1(
    base: &mut Base,
    holdings: &mut Holdings<'_>,
    wanted: impl Fn(&Charge) -> bool,
    mut enough: impl FnMut(&Charge) -> bool,
) -> Result<Vec<Record>> {
    let (id, mut serials, mut records) = (holdings.subscriber.id(), Vec::new(), Vec::new());
    let Some(end) = holdings.funds.accounts.get(&id).latest_charge(FORMAT1) else {
        return Ok(records);
    };
    base.store.scan(
        Table::RecordsByAccount,
        keys::serials(Some(&id), Serial::default(), end, true),
        &mut |key, _| {
            serials.extend(key.last_chunk::<8>().copied());
            Ok(if serials.len() < limits::REFUND_DEPTH {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            })
        },
    )?;
    for serial in serials {
        let record = base.records.get(&*base.store, &serial)?;
        let Some(mut record) = record.filter(|record| record.account == id && record.is_format1())
        else {
            continue;
        };
        load_payers(base, holdings, &record)?;
        record.adopt_format1(&holdings.funds);
        let (is_wanted, is_last) =
            (record.charges.iter().any(&wanted), record.charges.iter().any(&mut enough));
        records.extend(is_wanted.then_some(record));
        if is_last {
            break;
        }
    }
    Ok(records)
}

/// Adds the accounts that a record has drawn on.
pub(super) fn load_payers(
    base: &mut Base,
    holdings: &mut Holdings<'_>,
    record: &Record,
) -> Result<()> {
    let sources = record.charges.iter().flat_map(Charge::accounts);
    load_known(base, &mut holdings.funds.accounts, sources.chain(record.parties()))
}

/// Adds those of the accounts that still exist.
pub(super) fn load_known<'a>(
    base: &mut Base,
    accounts: &mut Accounts<'_>,
    ids: impl Iterator<Item = &'a AccountId>,
) -> Result<()> {
    for id in ids {
        if !accounts.has(id) && base.any_account(id)?.is_some() {
            base.load(accounts, [id])?;
        }
    }
    Ok(())
}
