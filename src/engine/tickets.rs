//! Tickets: names that stand for an account for a while, such as a user's sign-in.

use super::{Engine, Reader, Result, keys, now};
use crate::model::{AccountId, Time};
use crate::store::{Expiring, Table};

impl Engine {
    /// Says false, and changes nothing, if the name is taken.
    pub(crate) async fn put_ticket(
        &self,
        name: String,
        account: AccountId,
        until: Time,
    ) -> Result<bool> {
        self.run(move |ledger, now| {
            let is_free =
                ledger.tickets.get(&*ledger.store, &name)?.and_then(|old| old.at(now)).is_none();
            if is_free {
                ledger.tickets.put(name, Expiring { until, value: account });
            }
            Ok(is_free)
        })
        .await
    }

    pub(crate) async fn drop_ticket(&self, name: String) -> Result<()> {
        self.run(move |ledger, _| {
            ledger.tickets.delete(name);
            Ok(())
        })
        .await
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
