//! Work that may concern several partitions, done as commands that each concern one.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use super::Engine;
use crate::balance::{Account, Offers, Profile, UsageLimits};
use crate::ledger::{
    CatalogVersion, Holder, ImportConflict, ImportReport, LedgerError, NewAccount, Prepared,
    Result, commands, partition_for, taken,
};
use crate::model::{AccountId, Invalid, limits};
use crate::rating::{PriceList, Registration};
use crate::store::Table;

/// How long a new catalog waits for the other partitions. One that is down follows when it is back.
const FOLLOW_PATIENCE: Duration = Duration::from_secs(3);

impl Engine {
    /// Queues the news before any request of that peer, and returns.
    pub(crate) async fn peer_connected(&self, host: String, state: Option<u32>) {
        for partition in 0..self.partitions() {
            self.submit(commands::peer_connected(partition, host.clone(), state), drop).await;
        }
    }

    /// Makes a catalog the version for new sessions, and gives its number. `change` is a key
    /// with the registration, or none, that `prices` is the first to have for it.
    pub(crate) async fn install(
        &self,
        prices: PriceList,
        offers: Offers,
        change: Option<(String, Option<Registration>)>,
    ) -> Result<u64> {
        let prepared =
            super::blocking(|| Ok(Prepared::new(CatalogVersion { prices, offers }))).await?;
        let (version, began) =
            (self.run(commands::install(prepared, change)).await?, Instant::now());
        for partition in 1..self.partitions() {
            while began.elapsed() < FOLLOW_PATIENCE
                && self.run(commands::version(partition)).await.is_ok_and(|own| own < version)
            {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
        Ok(version)
    }

    pub(crate) async fn set_limits(
        &self,
        holder: Holder,
        name: Option<String>,
        limits: Option<UsageLimits>,
    ) -> Result<()> {
        let copies = if matches!(holder, Holder::Group(_)) { self.partitions() } else { 1 };
        for partition in 0..copies {
            self.run(commands::set_limits(partition, holder.clone(), name.clone(), limits.clone()))
                .await?;
        }
        Ok(())
    }

    /// The partition of each account, or why it cannot have this profile. It checks only what no
    /// single partition can see, and the caller holds the cluster's lock.
    async fn assign(&self, accounts: &[(&AccountId, &Profile)]) -> Result<Vec<Result<u8>>> {
        let names = accounts.iter().flat_map(|(id, profile)| {
            let identities = profile
                .identities
                .iter()
                .take(limits::IDENTITIES)
                .map(|identity| (Table::Identities, identity.as_ref().to_vec()));
            profile
                .payer
                .iter()
                .chain([*id])
                .map(|id| (Table::Accounts, id.as_ref().to_vec()))
                .chain(identities)
        });
        let stored = self.locate(names.collect()).await?;
        let find = |table, name: &[u8]| stored.get(&(table, name.to_vec())).copied();
        let (mut assigned, mut claimed, mut seen) = (Vec::new(), HashMap::new(), HashMap::new());
        for &(id, profile) in accounts {
            let of_payer =
                profile.payer.as_ref().and_then(|payer| find(Table::Accounts, payer.as_ref()));
            let partition = find(Table::Accounts, id.as_ref())
                .or(of_payer)
                .unwrap_or_else(|| partition_for(id, self.partitions()));
            let partition = *seen.entry(id).or_insert(partition);
            let mut outcome = Ok(partition);
            if of_payer.is_some_and(|of_payer| of_payer != partition) {
                outcome = Err(Invalid("the payer is in another partition of the cluster; name the payer when the account is made".into()).into());
            }
            for identity in &profile.identities {
                let mut owner = claimed.insert(identity, id).filter(|owner| *owner != id).cloned();
                if find(Table::Identities, identity.as_ref())
                    .is_some_and(|found| found != partition)
                {
                    let wanted = identity.clone();
                    owner = self
                        .read(move |reader| reader.account_of(&wanted))
                        .await?
                        .map(|owner| owner.id);
                }
                outcome = owner.map_or(outcome, |owner| Err(taken(identity, &owner)));
            }
            assigned.push(outcome);
        }
        Ok(assigned)
    }

    /// Creates an account or replaces its profile. Says whether it is new.
    pub(crate) async fn put_account(
        &self,
        id: AccountId,
        profile: Profile,
    ) -> Result<(Account, bool)> {
        if self.partitions() == 1 {
            return self.run(commands::put_account(0, id, profile)).await;
        }
        let _lock = self.lock().await?;
        let partition = self.assign(&[(&id, &profile)]).await?.remove(0)?;
        self.run(commands::put_account(partition, id, profile)).await
    }

    /// Creates the accounts, unless any has a conflict; with a `trial`, only says what would happen
    /// once the payers that it names exist.
    pub(crate) async fn import(
        &self,
        accounts: Vec<NewAccount>,
        trial: Option<Vec<AccountId>>,
    ) -> Result<ImportReport> {
        if self.partitions() == 1 || accounts.len() > limits::IMPORT_ACCOUNTS {
            return self.run(commands::import(0, accounts, trial)).await;
        }
        let _lock = self.lock().await?;
        let named: Vec<_> =
            accounts.iter().map(|account| (&account.id, &account.profile)).collect();
        let (mut report, mut groups) = (ImportReport::default(), BTreeMap::<u8, Vec<usize>>::new());
        for (index, outcome) in self.assign(&named).await?.into_iter().enumerate() {
            match outcome {
                Ok(partition) => groups.entry(partition).or_default().push(index),
                Err(cause) => {
                    report.conflicts.push(ImportConflict { index, cause: cause.to_string() })
                }
            }
        }
        let import = |partition: u8, group: &[usize], trial| {
            self.run(commands::import(
                partition,
                group.iter().map(|&index| accounts[index].clone()).collect(),
                trial,
            ))
        };
        for (&partition, group) in &groups {
            let part = import(partition, group, Some(trial.clone().unwrap_or_default())).await?;
            (report.created, report.unchanged) =
                (report.created + part.created, report.unchanged + part.unchanged);
            report.conflicts.extend(
                part.conflicts
                    .into_iter()
                    .map(|conflict| ImportConflict { index: group[conflict.index], ..conflict }),
            );
        }
        if !report.conflicts.is_empty() {
            report.conflicts.sort_by_key(|conflict| conflict.index);
            return Ok(ImportReport { created: 0, ..report });
        }
        if trial.is_none() {
            for (&partition, group) in &groups {
                if let Some(conflict) = import(partition, group, None).await?.conflicts.pop() {
                    return Err(LedgerError::Conflict(conflict.cause));
                }
            }
        }
        Ok(report)
    }
}
