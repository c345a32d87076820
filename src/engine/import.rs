//! Creating many accounts, all or none.

use std::collections::{HashMap, HashSet};

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::accounts::taken;
use super::editions::Edition;
use super::ledger::Ledger;
use super::{EngineError, Result, plans};
use crate::balance::{Account, MovementKind, Profile, Wallet};
use crate::model::{AccountId, Amount, Identity, Invalid, Time, limits};

#[derive(Debug, Clone, Encode, Decode, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewAccount {
    #[n(0)]
    pub(crate) id: AccountId,
    #[n(1)]
    pub(crate) profile: Profile,
    /// Booked as an adjustment.
    #[serde(default)]
    #[n(2)]
    pub(crate) balance: Amount,
    /// Its first fee is charged as soon as the funds cover it.
    #[n(3)]
    pub(crate) plan: Option<String>,
}

#[derive(Debug, Default, Encode, Decode, Serialize, Deserialize, ToSchema)]
pub(crate) struct ImportReport {
    #[n(0)]
    pub(crate) created: usize,
    /// Accounts that were there already, just as described. Their balances are left alone.
    #[n(1)]
    pub(crate) unchanged: usize,
    /// Why nothing was imported, if that is so.
    #[n(2)]
    pub(crate) conflicts: Vec<ImportConflict>,
}

#[derive(Debug, Encode, Decode, Serialize, Deserialize, ToSchema)]
pub(crate) struct ImportConflict {
    /// The account's place in the request, from 0.
    #[n(0)]
    pub(crate) index: usize,
    #[n(1)]
    pub(crate) cause: String,
}

#[derive(Default)]
struct Seen {
    expected_payers: HashSet<AccountId>,
    accounts: HashSet<AccountId>,
    identities: HashMap<Identity, AccountId>,
}

impl Ledger {
    pub(super) fn import(
        &mut self,
        accounts: Vec<NewAccount>,
        trial: Option<Vec<AccountId>>,
        now: Time,
    ) -> Result<ImportReport> {
        if accounts.len() > limits::IMPORT_ACCOUNTS {
            return Err(Invalid(format!(
                "one request imports at most {} accounts",
                limits::IMPORT_ACCOUNTS
            ))
            .into());
        }
        let (edition, mut report) = (self.latest_edition(now)?, ImportReport::default());
        let (mut seen, mut fresh) = (
            Seen { expected_payers: trial.iter().flatten().cloned().collect(), ..Seen::default() },
            Vec::new(),
        );
        for (index, account) in accounts.into_iter().enumerate() {
            match self.vet(account, &mut seen, &edition, now) {
                Ok(Some(account)) => fresh.push(account),
                Ok(None) => report.unchanged += 1,
                Err(failure @ EngineError::Store(_)) => return Err(failure),
                Err(cause) => {
                    report.conflicts.push(ImportConflict { index, cause: cause.to_string() })
                }
            }
        }
        if !report.conflicts.is_empty() {
            return Ok(report);
        }
        report.created = fresh.len();
        for (account, new) in fresh.into_iter().filter(|_| trial.is_none()) {
            let mut wallet = Wallet::of(account, now);
            self.set_profile(&mut wallet.user.account, new.profile);
            self.remind(&wallet.user.account);
            if !new.balance.is_zero() {
                self.book(
                    &mut wallet,
                    MovementKind::Adjustment,
                    new.balance,
                    Some("opening balance".into()),
                    now,
                );
            }
            // An opening balance is no news.
            self.put_wallet(wallet.without_news(), now);
        }
        Ok(report)
    }

    /// The account to create, and `None` if it is there already.
    fn vet(
        &mut self,
        new: NewAccount,
        seen: &mut Seen,
        edition: &Edition,
        now: Time,
    ) -> Result<Option<(Account, NewAccount)>> {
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
        let mut account = Account::new(new.id.clone(), now);
        account.subscription =
            new.plan.clone().map(|plan| plans::subscribe(edition, plan, now)).transpose()?;
        let payer = new.profile.payer.clone().filter(|payer| !seen.expected_payers.contains(payer));
        self.check_profile(&account, &Profile { payer, ..new.profile.clone() })?;
        match self.account(&new.id)? {
            None => Ok(Some((account, new))),
            Some(old) if old.profile == new.profile => Ok(None),
            Some(_) => conflict("exists with other identities or settings"),
        }
    }
}
