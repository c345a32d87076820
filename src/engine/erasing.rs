//! An erasure, as commands that each concern one partition.

use futures_util::future::try_join_all;

use super::Engine;
use crate::balance::{Account, Profile};
use crate::ledger::{LedgerError, Result, Traces, commands};
use crate::model::AccountId;
use crate::store::Table;

/// Entries that are under way at once.
const AT_ONCE: usize = 256;

impl Engine {
    /// Erases a closed account's holder, and gives what is left of the account. It gets another id
    /// if `rename` says so or, without that, if its id says who they are. If it breaks off, it can be run again.
    pub(crate) async fn erase(&self, id: AccountId, rename: Option<bool>) -> Result<Account> {
        let (_turn, own) = (self.erasing.lock().await, id.clone());
        let (_lock, person) =
            (self.lock().await?, self.read(move |reader| reader.person(&own)).await?);
        let (is_renamed, own) = (rename.unwrap_or_else(|| person.is_in_id()), id.clone());
        if is_renamed && person.account.is_closed() {
            self.read(move |reader| reader.check_unused(&own)).await?;
        }
        let alias = self.run(commands::begin_erasure(id.clone(), is_renamed)).await?;
        let mut left = None;
        if let Some(alias) = &alias {
            let profile =
                Profile { reseller: person.account.profile.reseller.clone(), ..Profile::default() };
            let partition = crate::ledger::partition_for(alias, self.partitions());
            // An earlier try may have made and closed it.
            let made = async {
                self.run(commands::put_account(partition, alias.clone(), profile)).await?;
                self.run(commands::set_tax(alias.clone(), person.account.tax)).await
            };
            match made.await {
                Ok(_) | Err(LedgerError::Conflict(_)) => {}
                Err(error) => return Err(error),
            }
            left = Some(self.run(commands::finish_erasure(alias.clone(), false)).await?);
        }
        let (erased, partitions) = ((id.clone(), alias.clone()), self.partitions());
        let found = self.read(move |reader| {
            let transactions = reader.serials_of(Table::Movements, &person.account.id)?;
            Ok((reader.traces(&person, alias.as_ref(), partitions)?, person.records, transactions))
        });
        let (Traces { removals, rewrites, names, strays }, records, transactions) = found.await?;
        let in_all = (0..partitions).map(|own| (own, removals.clone()));
        for (partition, all) in in_all.chain(rewrites) {
            for some in all.chunks(AT_ONCE) {
                self.run(commands::erase_traces(partition, some.into())).await?;
            }
        }
        for some in [records, strays].concat().chunks(AT_ONCE) {
            try_join_all(
                some.iter().map(|own| self.run(commands::erase_record(*own, erased.clone()))),
            )
            .await?;
        }
        for some in transactions.chunks(AT_ONCE) {
            self.run(commands::erase_transactions(some.into(), erased.clone())).await?;
        }
        for partition in 0..partitions {
            self.run(commands::erase_carried(partition, erased.clone())).await?;
            for some in names.chunks(AT_ONCE) {
                self.run(commands::erase_traces(partition, some.into())).await?;
            }
        }
        let account = self.run(commands::finish_erasure(id, left.is_some())).await?;
        Ok(left.unwrap_or(account))
    }
}
