//! Tickets: names that stand for an account for a while, such as a user's sign-in.

use super::ledger::Ledger;
use super::{Reader, Result, keys, now};
use crate::model::{AccountId, Time};
use crate::store::{Expiring, Table};

impl Ledger {
    pub(super) fn put_ticket(
        &mut self,
        name: String,
        account: AccountId,
        until: Time,
        now: Time,
    ) -> Result<bool> {
        let is_free = self.tickets.get(&*self.store, &name)?.and_then(|old| old.at(now)).is_none();
        if is_free {
            self.tickets.put(name, Expiring { until, value: account });
        }
        Ok(is_free)
    }
}

impl Reader {
    pub(crate) fn ticket(&self, name: &str) -> Result<Option<AccountId>> {
        let ticket = self
            .store()
            .load::<Expiring<_>>(Table::Memory, &[keys::TICKET, name.as_bytes()].concat())?;
        Ok(ticket.and_then(|ticket| ticket.at(now())))
    }
}
