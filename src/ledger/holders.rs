//! Whose an identity was, and when. A late record goes to who had the number at the time.

use std::ops::ControlFlow;

use super::base::Base;
use super::error::{LedgerError, Result};
use super::keys;
use super::place::Clue;
use super::queries::Reader;
use crate::balance::Tenure;
use crate::model::{AccountId, Identity, Time};
use crate::store::{self, Range, Read, Table};

/// Those that have ended, the oldest first.
fn past(stored: &dyn Read, identity: &Identity) -> store::Result<Vec<Tenure>> {
    let (from, to) = (keys::under(identity, &[]), [identity.as_ref(), &[1]].concat());
    let mut all = Vec::new();
    stored.scan(
        Table::Holders,
        Range { from, to: Some(to), backwards: false },
        &mut |key, value| {
            all.push(store::decode(Table::Holders, key, value)?);
            Ok(ControlFlow::Continue(()))
        },
    )?;
    Ok(all)
}

/// Clients name whole seconds, so the second of a change is the new holder's.
fn has_begun(tenure: &Tenure, time: Time) -> bool {
    tenure.from.seconds() <= time.seconds()
}

/// If an account of this partition has the identity now.
fn current(base: &mut Base, identity: &Identity) -> store::Result<Option<Tenure>> {
    let id = base.identities.get(&*base.store, identity)?;
    Ok(id.map(|id| base.own_account(&id)).transpose()?.flatten().map(|own| own.tenure(identity)))
}

/// Before its first holder, an identity counts as that one's: accounts are imported with a past.
fn holder(base: &mut Base, identity: &Identity, time: Time) -> store::Result<Option<AccountId>> {
    let mut all = past(base.everywhere(), identity)?;
    all.extend(base.holders.values().filter(|own| own.identity == *identity).cloned());
    all.extend(current(base, identity)?);
    all.sort_by_key(|own| own.from);
    let tenure = all.iter().rfind(|own| has_begun(own, time)).or(all.first());
    Ok(tenure
        .filter(|own| own.until.is_none_or(|until| time < until))
        .map(|own| own.account.clone()))
}

/// The account that had the first of `identities` which any had at `time`.
pub(super) fn at(
    base: &mut Base,
    identities: &[Identity],
    time: Time,
) -> store::Result<Option<AccountId>> {
    let found = identities.iter().find_map(|own| current(base, own).transpose()).transpose()?;
    if let Some(tenure) = found.filter(|own| has_begun(own, time)) {
        return Ok(Some(tenure.account));
    }
    identities.iter().find_map(|own| holder(base, own, time).transpose()).transpose()
}

/// Sends a command on to the partition that has its account, if that is another.
pub(super) fn check_here(base: &mut Base, id: &AccountId) -> Result<()> {
    match base.partitions > 1 && !base.is_own(id)? {
        true => Err(LedgerError::Misplaced(Some(Clue::Account(id.clone())))),
        false => Ok(()),
    }
}

impl Reader {
    /// All who have had an identity, the first one first.
    pub(crate) fn holders(&self, identity: &Identity) -> Result<Vec<Tenure>> {
        let mut all = past(self.source(), identity)?;
        all.extend(self.account_of(identity)?.map(|own| own.tenure(identity)));
        Ok(all)
    }
}
