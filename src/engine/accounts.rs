//! The operator's commands on accounts and their limits.

use minicbor::{Decode, Encode};

use super::cache::Packed;
use super::ledger::{Ledger, Receipt};
use super::{EngineError, Result, keys};
use crate::aggregator::Demand;
use crate::balance::{Account, Movement, MovementKind, Profile, UsageLimits, Wallet};
use crate::model::{AccountId, Amount, Identity, Invalid, Time, limits};
use crate::store::Table;

/// A top-up or an adjustment.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Deposit {
    #[n(0)]
    pub(crate) account: AccountId,
    #[n(1)]
    pub(crate) kind: MovementKind,
    #[n(2)]
    pub(crate) amount: Amount,
    #[n(3)]
    pub(crate) reason: Option<String>,
    /// The same key on the same account gets the first result again.
    #[n(4)]
    pub(crate) key: String,
}

/// Whose usage limits.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) enum Holder {
    #[n(0)]
    Account(#[n(0)] AccountId),
    #[n(1)]
    Group(#[n(0)] AccountId),
}

pub(super) fn key_reused(key: &str) -> EngineError {
    Invalid(format!("the Idempotency-Key {key:?} was used for another request; use a new key"))
        .into()
}

pub(super) fn taken(identity: &Identity, owner: &AccountId) -> EngineError {
    EngineError::Conflict(format!(
        "the identity {identity} belongs to the account {:?}",
        owner.to_string()
    ))
}

/// Only roaming and settlements may change a partner's account, so that its records explain it.
pub(super) fn check_ours(id: &AccountId) -> Result<()> {
    match id.partner() {
        Some(_) => Err(Invalid(format!("{:?} is kept for a partner", id.to_string())).into()),
        None => Ok(()),
    }
}

impl Ledger {
    pub(super) fn existing(&mut self, id: &AccountId) -> Result<Account> {
        self.account(id)?.ok_or_else(|| EngineError::NoAccount(id.clone()))
    }

    /// Checks a profile against the other accounts, and reads all that setting it will change.
    pub(super) fn check_profile(&mut self, account: &Account, profile: &Profile) -> Result<()> {
        profile.payer.iter().chain([&account.id]).try_for_each(check_ours)?;
        for identity in &profile.identities {
            if let Some(owner) =
                self.identities.get(&*self.store, identity)?.filter(|owner| *owner != account.id)
            {
                return Err(taken(identity, &owner));
            }
        }
        if let Some(old) = &account.profile.payer {
            self.known_account(old)?;
        }
        let Some(payer) = &profile.payer else { return Ok(()) };
        let name = format!("{:?}", payer.to_string());
        let cause = match self.account(payer)? {
            _ if *payer == account.id => {
                "an account cannot be its own payer; leave payer out".into()
            }
            None => format!("there is no account {name} to be the payer"),
            Some(payer) if payer.profile.payer.is_some() => {
                format!("{name} has a payer itself, so it cannot be one")
            }
            Some(_) if account.dependants > 0 => {
                "the account pays for others, so it cannot have a payer".into()
            }
            Some(_) => return Ok(()),
        };
        Err(Invalid(cause).into())
    }

    pub(super) fn set_profile(&mut self, account: &mut Account, profile: Profile) {
        let old = std::mem::replace(&mut account.profile, profile);
        for identity in old.identities {
            self.identities.delete(identity);
        }
        for identity in &account.profile.identities {
            self.identities.put(identity.clone(), account.id.clone());
        }
        for (payer, change) in [(&old.payer, -1), (&account.profile.payer, 1)] {
            if let Some(mut payer) =
                payer.as_ref().and_then(|payer| self.accounts.held(payer)).map(Packed::unpack)
            {
                payer.dependants = payer.dependants.saturating_add_signed(change);
                self.keep_account(&payer);
            }
        }
    }

    pub(super) fn put_account(
        &mut self,
        id: AccountId,
        profile: Profile,
        now: Time,
    ) -> Result<(Account, bool)> {
        let (profile, found) = (profile.checked()?, self.account(&id)?);
        let is_new = found.is_none();
        let mut account = found.unwrap_or_else(|| Account::new(id.clone(), now));
        self.check_profile(&account, &profile)?;
        let terms = |profile: &Profile| {
            (profile.credit_limit, profile.monthly_limit, profile.group.clone())
        };
        if terms(&profile) != terms(&account.profile) {
            self.summon_account(&id, Demand::Report, now);
        }
        self.set_profile(&mut account, profile);
        self.keep_account(&account);
        Ok((account, is_new))
    }

    pub(super) fn set_suspended(
        &mut self,
        id: &AccountId,
        suspended: bool,
        now: Time,
    ) -> Result<Account> {
        let mut account = self.existing(id)?;
        account.suspended = suspended;
        if suspended {
            self.summon_account(id, Demand::Stop, now);
        }
        self.keep_account(&account);
        Ok(account)
    }

    pub(super) fn set_limits(
        &mut self,
        holder: Holder,
        limits: Option<UsageLimits>,
        now: Time,
    ) -> Result<()> {
        match holder {
            Holder::Account(id) => {
                let mut account = self.existing(&id)?;
                account.limits =
                    limits.map(|limits| limits.replacing(account.limits.as_ref(), now));
                self.summon_account(&id, Demand::Report, now);
                self.keep_account(&account);
            }
            Holder::Group(group) => {
                let old = self.groups.get(&*self.store, &group)?;
                self.summon_group(&group, now);
                match limits {
                    Some(limits) => self.groups.put(group, limits.replacing(old.as_ref(), now)),
                    None => self.groups.delete(group),
                }
            }
        }
        Ok(())
    }

    pub(super) fn deposit(&mut self, deposit: Deposit, now: Time) -> Result<Movement> {
        let Deposit { account, kind, amount, reason, key } = deposit;
        check_ours(&account)?;
        let invalid = |cause: String| Err(Invalid(cause).into());
        if reason.as_ref().is_some_and(|reason| reason.len() > limits::TEXT_BYTES) {
            return invalid(format!("a reason has at most {} bytes", limits::TEXT_BYTES));
        }
        if amount.is_zero() || (kind == MovementKind::Topup && amount < Amount::ZERO) {
            return invalid(format!(
                "the amount {amount} adds nothing; to take money away, make a negative adjustment"
            ));
        }
        let (mut wallet, edition) =
            (Wallet::of(self.existing(&account)?, now), self.latest_edition(now)?);
        let memory_key = keys::under(&account, key.as_bytes());
        match self.receipts.get(&*self.store, &memory_key)?.and_then(|first| first.at(now)) {
            Some(Receipt::Movement(first))
                if (first.kind, first.amount, &first.reason) == (kind, amount, &reason) =>
            {
                return Ok(first);
            }
            Some(_) => return Err(key_reused(&key)),
            None => {}
        }
        let movement = self.book(&mut wallet, kind, amount, reason, now);
        self.receipts.put(memory_key, self.for_a_while(Receipt::Movement(movement.clone()), now));
        if wallet.user.account.profile.payer.is_none() {
            self.renew(&mut wallet, &edition, now);
        }
        let is_overcommitted = wallet.payer().available() < Amount::ZERO;
        self.put_wallet(wallet, now);
        if amount > Amount::ZERO {
            self.summon_short(&account, now);
        } else if is_overcommitted {
            self.summon_account(&account, Demand::Report, now);
        }
        Ok(movement)
    }

    pub(super) fn book(
        &mut self,
        wallet: &mut Wallet,
        kind: MovementKind,
        amount: Amount,
        reason: Option<String>,
        now: Time,
    ) -> Movement {
        let serial = self.next_serial(now);
        let movement = wallet.deposit(kind, amount, reason, serial);
        self.batch.put(
            Table::Movements,
            &keys::under(&movement.account, &serial.to_bytes()),
            &movement,
        );
        movement
    }
}
