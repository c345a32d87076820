//! What each operator with a ceiling has moved today.

use super::base::Base;
use super::cache::{Cache, Pending};
use super::error::{LedgerError, Result};
use super::keys;
use crate::model::{Amount, Cycle, Time};
use crate::store::{self, Expiring, Table};

/// By the token's name: its sum under 0, and each act under its digest.
pub(super) struct Allowances(Cache<Vec<u8>, Expiring<Amount>>);

impl Default for Allowances {
    fn default() -> Self {
        Self(Cache::new(Table::Memory, keys::ALLOWANCE, 0))
    }
}

impl Allowances {
    pub(super) fn cache(&mut self) -> &mut dyn Pending {
        &mut self.0
    }

    fn get(&mut self, base: &Base, key: &Vec<u8>) -> store::Result<Option<Amount>> {
        Ok(self.0.get(&*base.store, key)?.and_then(|own| own.at(base.now)))
    }

    fn end_of_day(base: &mut Base) -> store::Result<Time> {
        Ok(base.pricing(None)?.prices().calendar.zone.end_of(Cycle::Day, base.now))
    }

    /// Counts an act, unless that would pass `most`. Says whether it is new.
    pub(super) fn draw(
        &mut self,
        base: &mut Base,
        (name, act): (&str, &str),
        amount: Amount,
        most: Amount,
    ) -> Result<bool> {
        let (all, own, until) =
            (keys::under(&name, &[]), keys::under(&name, act.as_bytes()), Self::end_of_day(base)?);
        let (sum, is_new) =
            (self.get(base, &all)?.unwrap_or_default(), self.get(base, &own)?.is_none());
        if is_new && sum + amount > most {
            let left = (most - sum).at_least_zero();
            return Err(LedgerError::NoCredit(format!(
                "this token may move {most} VU a day, of which {left} VU is left; ask an admin"
            )));
        } else if is_new {
            self.0.put(all, Expiring { until, value: sum + amount });
            self.0.put(own, Expiring { until, value: amount });
        }
        Ok(is_new)
    }

    /// For an act that has been refused.
    pub(super) fn put_back(&mut self, base: &mut Base, (name, act): (&str, &str)) -> Result<()> {
        let (all, own, until) =
            (keys::under(&name, &[]), keys::under(&name, act.as_bytes()), Self::end_of_day(base)?);
        if let Some((sum, amount)) = self.get(base, &all)?.zip(self.get(base, &own)?) {
            self.0.put(all, Expiring { until, value: sum - amount });
            self.0.delete(own);
        }
        Ok(())
    }
}
