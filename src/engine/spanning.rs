//! Work that may concern several partitions, done as commands that each concern one.

use std::collections::{BTreeMap, HashMap};
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::sync::oneshot;

use super::{Engine, Wake};
use crate::aggregator::{Claim, ClaimReply, CompositeView};
use crate::balance::{Account, Offers, Profile, UsageLimits};
use crate::ledger::{
    CatalogFiles, CatalogVersion, Clue, Entry, Holder, IdentityChange, ImportConflict,
    ImportReport, LedgerError, NewAccount, Prepared, Result, commands, partition_for, pointer,
    taken,
};
use crate::model::{AccountId, Amount, Identity, SessionId, Time};
use crate::rating::{PriceList, Registration};

/// How long a new catalog waits for the other partitions. One that is down follows when it is back.
const FOLLOW_PATIENCE: Duration = Duration::from_secs(3);

fn unfinished(done: usize, wanted: usize, what: &str, cause: &LedgerError) -> LedgerError {
    LedgerError::Unavailable(format!(
        "the import broke off after at least {done} of {wanted} new {what}: {cause}. \
        Run it again as it is: that adds the rest, and nothing twice"
    ))
}

/// Why there is a new catalog.
pub(crate) enum Cause {
    /// They have been read. A cluster keeps them.
    Files(Option<CatalogFiles>),
    /// It is the first to have this registration, or none, under that key.
    Map(String, Box<Option<Registration>>),
}

impl Engine {
    /// The open sessions that an account uses or pays for, in the order of their ids.
    pub(crate) async fn sessions_of(
        &self,
        account: AccountId,
        after: Option<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<SessionId>> {
        let id = account.clone();
        self.read(move |reader| reader.account(&id)).await?;
        let ask = |own| self.run(commands::sessions_of(own, account.clone(), after.clone(), limit));
        let mut all = try_join_all((0..self.partitions()).map(ask)).await?.concat();
        all.sort();
        all.truncate(limit);
        Ok(all)
    }

    /// Up to `limit` running composites that an account uses or pays for, in the order of their ids.
    pub(crate) async fn composites_of(
        &self,
        account: AccountId,
        limit: usize,
    ) -> Result<Vec<CompositeView>> {
        let ask = |own| self.run(commands::composites_of(own, account.clone(), limit));
        let mut all: Vec<_> =
            try_join_all((0..self.partitions()).map(ask)).await?.into_iter().flatten().collect();
        all.sort_by(|first, second| first.id.cmp(&second.id));
        all.truncate(limit);
        Ok(all)
    }

    /// Like [`Engine::queue`]. A partner's records are numbered, so where they go to different
    /// partitions each waits for the one before it.
    pub(crate) async fn queue_claim<W: Into<Wake>>(
        &self,
        (claim, cap): (Claim, Amount),
        then: impl FnOnce(Result<ClaimReply>) -> W + Send + 'static,
    ) {
        if claim.sequence.is_none() || self.partitions() == 1 {
            return self.queue(commands::claim(claim, cap), then).await;
        }
        let ((done, end), engine) = (oneshot::channel::<()>(), self.clone());
        let turns = || self.turns.lock().unwrap_or_else(PoisonError::into_inner);
        let before = turns().insert(claim.realm.clone(), end);
        tokio::spawn(async move {
            if let Some(before) = before {
                let _ = before.await;
            }
            let reply = engine.run(commands::claim(claim, cap)).await;
            drop((done, then(reply).into()));
        });
    }

    /// Charges our users for an offline partner's records, unless any is refused, and counts the new ones.
    pub(crate) async fn import_entries(
        &self,
        (realm, cap): (&str, Amount),
        entries: Vec<Entry>,
        trial: bool,
    ) -> Result<usize> {
        let import =
            |entries, trial| self.run(commands::import_entries(realm.into(), cap, entries, trial));
        if trial || self.partitions() == 1 {
            return import(entries, trial).await;
        }
        let (wanted, mut done) = (import(entries.clone(), true).await?, 0);
        for entry in entries {
            done += import(vec![entry], false)
                .await
                .map_err(|cause| unfinished(done, wanted, "records", &cause))?;
        }
        Ok(done)
    }

    /// Queues the news before any request of that peer, and returns.
    pub(crate) async fn peer_connected(&self, host: String, state: Option<u32>) {
        for partition in 0..self.partitions() {
            self.submit(commands::peer_connected(partition, host.clone(), state), drop).await;
        }
    }

    /// Ends the sessions that a NAS has opened `until` then.
    pub(crate) async fn nas_restarted(&self, client: String, until: Time) -> Result<()> {
        let end = |own| self.run(commands::nas_restarted(own, client.clone(), until));
        try_join_all((0..self.partitions()).map(end)).await.map(drop)
    }

    /// Makes a catalog the version for new sessions, and gives its number.
    pub(crate) async fn install(
        &self,
        prices: PriceList,
        offers: Offers,
        cause: Cause,
    ) -> Result<u64> {
        let prepared =
            super::blocking(|| Ok(Prepared::new(CatalogVersion { prices, offers }))).await?;
        let version = match cause {
            Cause::Map(key, map) => {
                self.run(commands::install(prepared, Some((key, *map)))).await?
            }
            Cause::Files(Some(files)) => self.run(commands::install_from(prepared, files)).await?,
            Cause::Files(None) => self.run(commands::install(prepared, None)).await?,
        };
        let began = Instant::now();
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

    /// Has the directory say where identities are, or with `None` that they are nobody's.
    async fn point(&self, identities: Vec<(Identity, Option<u8>)>) -> Result<()> {
        let mut groups = BTreeMap::<u8, Vec<_>>::new();
        for (identity, to) in identities {
            let (keeper, _) = pointer(&identity, self.partitions());
            groups.entry(keeper).or_default().push((identity, to));
        }
        let point = |(keeper, group)| self.run(commands::point(keeper, group));
        try_join_all(groups.into_iter().map(point)).await.map(drop)
    }

    /// The partition of each account, or why it cannot have this profile. It checks only what no
    /// single partition can see, and the caller holds the cluster's lock.
    async fn assign(&self, accounts: &[(&AccountId, &Profile)]) -> Result<Vec<Result<u8>>> {
        let clues = accounts.iter().flat_map(|(id, profile)| {
            let ids = profile.payer.iter().chain([*id]).cloned().map(Clue::Account);
            ids.chain(profile.members().map(Clue::Identity))
        });
        let stored = self.locate(clues.collect()).await?;
        let find = |id: &AccountId| stored.get(&Clue::Account(id.clone())).copied();
        let (mut assigned, mut claimed, mut seen) = (Vec::new(), HashMap::new(), HashMap::new());
        for &(id, profile) in accounts {
            // A line that is made beside its payer needs no loans.
            let partition = find(id)
                .or_else(|| find(profile.payer.as_ref()?))
                .unwrap_or_else(|| partition_for(id, self.partitions()));
            let partition = *seen.entry(id).or_insert(partition);
            let mut outcome = Ok(partition);
            for identity in profile.members() {
                let mut owner =
                    claimed.insert(identity.clone(), id).filter(|owner| *owner != id).cloned();
                if stored
                    .get(&Clue::Identity(identity.clone()))
                    .is_some_and(|own| *own != partition)
                {
                    let wanted = identity.clone();
                    owner = self
                        .read(move |reader| reader.account_of(&wanted))
                        .await?
                        .map(|owner| owner.id);
                }
                outcome = owner.map_or(outcome, |owner| Err(taken(&identity, &owner)));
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
        let profile = profile.checked()?;
        let put =
            |partition| self.run(commands::put_account(partition, id.clone(), profile.clone()));
        self.with_directory((&id, &profile), put, |(account, _)| account).await
    }

    pub(crate) async fn change_identity(
        &self,
        id: AccountId,
        identity: Identity,
        change: IdentityChange,
    ) -> Result<Account> {
        let run = |_| self.run(commands::change_identity(id.clone(), identity.clone(), change));
        if self.partitions() == 1
            || matches!(change, IdentityChange::Block | IdentityChange::Unblock)
        {
            return run(0).await;
        }
        let identities = Vec::from_iter((change == IdentityChange::Add).then(|| identity.clone()));
        self.with_directory((&id, &Profile { identities, ..Profile::default() }), run, |account| {
            account
        })
        .await
    }

    /// Runs a command, in the account's partition, that gives it the identities of `profile` and
    /// may take others away. The directory follows.
    async fn with_directory<T, F: Future<Output = Result<T>>>(
        &self,
        (id, profile): (&AccountId, &Profile),
        command: impl FnOnce(u8) -> F,
        account: fn(&T) -> &Account,
    ) -> Result<T> {
        let _lock = self.lock().await?;
        let (partition, own) = (self.assign(&[(id, profile)]).await?.remove(0)?, id.clone());
        let old = self
            .read(move |reader| reader.account(&own))
            .await
            .map(|own| own.profile)
            .unwrap_or_default();
        let new = profile.members().filter(|own| !old.has(own));
        self.point(new.map(|own| (own, Some(partition))).collect()).await?;
        let done = command(partition).await?;
        let dropped = old.members().filter(|own| !account(&done).profile.has(own));
        // A pointer that stays only costs a search.
        let _ = self.point(dropped.map(|own| (own, None)).collect()).await;
        Ok(done)
    }

    /// Creates the accounts, unless any has a conflict; with a `trial`, only says what would happen
    /// once the payers that it names exist.
    pub(crate) async fn import(
        &self,
        accounts: Vec<NewAccount>,
        trial: Option<Vec<AccountId>>,
    ) -> Result<ImportReport> {
        NewAccount::check_count(&accounts)?;
        if self.partitions() == 1 {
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
            report.add(&part);
            report.conflicts.extend(
                part.conflicts
                    .into_iter()
                    .map(|conflict| ImportConflict { index: group[conflict.index], ..conflict }),
            );
        }
        if !report.conflicts.is_empty() {
            report.conflicts.sort_by_key(|conflict| conflict.index);
            let ImportReport { unchanged, conflicts, .. } = report;
            return Ok(ImportReport { unchanged, conflicts, ..ImportReport::default() });
        }
        if trial.is_none() {
            let placed = groups
                .iter()
                .flat_map(|(partition, group)| group.iter().map(|own| (*own, *partition)));
            let pointers = placed.flat_map(|(index, partition)| {
                accounts[index].profile.members().map(move |own| (own, Some(partition)))
            });
            self.point(pointers.collect()).await?;
            let mut done = 0;
            for (&partition, group) in &groups {
                let part = import(partition, group, None).await.and_then(|mut part| {
                    let conflict = part.conflicts.pop().map(|own| LedgerError::Conflict(own.cause));
                    conflict.map_or(Ok(part.created), Err)
                });
                done +=
                    part.map_err(|cause| unfinished(done, report.created, "accounts", &cause))?;
            }
        }
        Ok(report)
    }
}
