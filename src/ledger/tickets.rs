//! Tickets: names that stand for an account for a while, such as a user's sign-in.

use super::base::Base;
use super::cache::{Cache, Pending};
use super::keys;
use crate::model::{AccountId, Time};
use crate::store::{Expiring, Result, Table};

pub(super) struct Tickets(Cache<String, Expiring<AccountId>>);

impl Default for Tickets {
    fn default() -> Self {
        Self(Cache::new(Table::Memory, keys::TICKET, 0))
    }
}

impl Tickets {
    pub(super) fn cache(&mut self) -> &mut dyn Pending {
        &mut self.0
    }

    /// Says whether the name was free. If it was not, nothing changes.
    pub(super) fn put(
        &mut self,
        base: &Base,
        name: String,
        account: AccountId,
        until: Time,
    ) -> Result<bool> {
        let is_free = self.0.get(&*base.store, &name)?.and_then(|old| old.at(base.now)).is_none();
        if is_free {
            self.0.put(name, Expiring { until, value: account });
        }
        Ok(is_free)
    }

    pub(super) fn remove(&mut self, name: String) {
        self.0.delete(name);
    }
}
