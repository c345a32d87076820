//! The operator's commands on accounts.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::ledger::Ledger;
use super::{EngineError, Result, keys};
use crate::balance::{Account, Movement, MovementKind, Profile, Wallet};
use crate::model::{AccountId, Amount, Identity, Invalid, Time, limits};
use crate::store::Table;

/// A top-up or an adjustment.
#[derive(Debug, Clone)]
pub(crate) struct Deposit {
    pub(crate) account: AccountId,
    pub(crate) kind: MovementKind,
    pub(crate) amount: Amount,
    pub(crate) reason: Option<String>,
    /// The same key on the same account gets the first result again.
    pub(crate) key: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewAccount {
    pub(crate) id: AccountId,
    pub(crate) profile: Profile,
    /// Booked as an adjustment.
    #[serde(default)]
    pub(crate) balance: Amount,
}

#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct ImportReport {
    pub(crate) created: usize,
    /// Accounts that were there already, just as described. Their balances are left alone.
    pub(crate) unchanged: usize,
    /// Why nothing was imported, if that is so.
    pub(crate) conflicts: Vec<ImportConflict>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct ImportConflict {
    /// The account's place in the request, from 0.
    pub(crate) index: usize,
    pub(crate) cause: String,
}

impl Ledger {
    fn existing(&mut self, id: &AccountId) -> Result<Wallet> {
        self.wallet(id)?.ok_or_else(|| EngineError::NoAccount(id.clone()))
    }

    fn check_identities(&mut self, id: &AccountId, profile: &Profile) -> Result<()> {
        for identity in &profile.identities {
            if let Some(owner) =
                self.identities.get(&*self.store, identity)?.filter(|owner| owner != id)
            {
                return Err(taken(identity, &owner));
            }
        }
        Ok(())
    }

    fn set_profile(&mut self, account: &mut Account, profile: Profile) {
        for old in std::mem::replace(&mut account.profile, profile).identities {
            self.identities.delete(old);
        }
        for identity in &account.profile.identities {
            self.identities.put(identity.clone(), account.id.clone());
        }
    }

    pub(super) fn put_account(
        &mut self,
        id: AccountId,
        profile: Profile,
        now: Time,
    ) -> Result<(Account, bool)> {
        let profile = profile.checked()?;
        self.check_identities(&id, &profile)?;
        let found = self.accounts.get(&*self.store, &id)?;
        let is_new = found.is_none();
        let mut account = found.unwrap_or_else(|| Account::new(id.clone(), now));
        self.set_profile(&mut account, profile);
        self.accounts.put(id, account.clone());
        Ok((account, is_new))
    }

    pub(super) fn set_suspended(&mut self, id: &AccountId, suspended: bool) -> Result<Account> {
        let mut account = self.existing(id)?.account;
        account.suspended = suspended;
        self.accounts.put(id.clone(), account.clone());
        Ok(account)
    }

    pub(super) fn deposit(&mut self, deposit: Deposit, now: Time) -> Result<Movement> {
        let Deposit { account, kind, amount, reason, key } = deposit;
        let invalid = |cause: String| Err(Invalid(cause).into());
        if reason.as_ref().is_some_and(|reason| reason.len() > limits::TEXT_BYTES) {
            return invalid(format!("a reason has at most {} bytes", limits::TEXT_BYTES));
        }
        if amount.is_zero() || (kind == MovementKind::Topup && amount < Amount::ZERO) {
            return invalid(format!(
                "the amount {amount} adds nothing; to take money away, make a negative adjustment"
            ));
        }
        let mut wallet = self.existing(&account)?;
        let memory_key = keys::under(&account, key.as_bytes());
        if let Some(first) =
            self.deposits.get(&*self.store, &memory_key)?.and_then(|first| first.at(now))
        {
            if (first.kind, first.amount, &first.reason) != (kind, amount, &reason) {
                return invalid(format!(
                    "the Idempotency-Key {key:?} was used for another request; use a new key"
                ));
            }
            return Ok(first);
        }
        let movement = self.book(&mut wallet, kind, amount, reason, now);
        self.deposits.put(memory_key, self.for_a_while(movement.clone(), now));
        self.put_wallet(wallet);
        Ok(movement)
    }

    fn book(
        &mut self,
        wallet: &mut Wallet,
        kind: MovementKind,
        amount: Amount,
        reason: Option<String>,
        now: Time,
    ) -> Movement {
        let serial = self.next_serial(wallet, now);
        let movement = wallet.deposit(kind, amount, reason, serial, now);
        self.batch.put(
            Table::Movements,
            &keys::under(&movement.account, &serial.to_bytes()),
            &movement,
        );
        movement
    }

    pub(super) fn import(
        &mut self,
        accounts: Vec<NewAccount>,
        trial: bool,
        now: Time,
    ) -> Result<ImportReport> {
        if accounts.len() > limits::IMPORT_ACCOUNTS {
            return Err(Invalid(format!(
                "one request imports at most {} accounts",
                limits::IMPORT_ACCOUNTS
            ))
            .into());
        }
        let mut report = ImportReport::default();
        let (mut seen, mut fresh) = (Seen::default(), Vec::new());
        for (index, account) in accounts.into_iter().enumerate() {
            match self.vet(account, &mut seen) {
                Ok(Some(account)) => fresh.push(account),
                Ok(None) => report.unchanged += 1,
                Err(failure @ EngineError::Store(_)) => return Err(failure),
                Err(cause) => {
                    report.conflicts.push(ImportConflict { index, cause: cause.to_string() })
                }
            }
        }
        if report.conflicts.is_empty() {
            report.created = fresh.len();
            for new in fresh.into_iter().filter(|_| !trial) {
                let mut wallet = Wallet::new(Account::new(new.id, now));
                self.set_profile(&mut wallet.account, new.profile);
                if !new.balance.is_zero() {
                    self.book(
                        &mut wallet,
                        MovementKind::Adjustment,
                        new.balance,
                        Some("opening balance".into()),
                        now,
                    );
                }
                self.put_wallet(wallet);
            }
        }
        Ok(report)
    }

    /// The account if it can be created, and `None` if it is there already.
    fn vet(&mut self, new: NewAccount, seen: &mut Seen) -> Result<Option<NewAccount>> {
        let new = NewAccount { profile: new.profile.checked()?, ..new };
        let conflict = |cause| {
            Err(EngineError::Conflict(format!("the account {:?} {cause}", new.id.to_string())))
        };
        if !seen.accounts.insert(new.id.clone()) {
            return conflict("is named twice");
        }
        for identity in &new.profile.identities {
            if let Some(owner) = seen.identities.insert(identity.clone(), new.id.clone()) {
                return Err(taken(identity, &owner));
            }
        }
        self.check_identities(&new.id, &new.profile)?;
        match self.accounts.get(&*self.store, &new.id)? {
            None => Ok(Some(new)),
            Some(old) if old.profile == new.profile => Ok(None),
            Some(_) => conflict("exists with other identities or settings"),
        }
    }
}

#[derive(Default)]
struct Seen {
    accounts: HashSet<AccountId>,
    identities: HashMap<Identity, AccountId>,
}

fn taken(identity: &Identity, owner: &AccountId) -> EngineError {
    EngineError::Conflict(format!(
        "the identity {identity} belongs to the account {:?}",
        owner.to_string()
    ))
}
