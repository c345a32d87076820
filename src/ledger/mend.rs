//! Makes a store that has lost entries fit to serve, and says what that took.

use std::collections::{BTreeMap, BTreeSet};

use minicbor::Decode;

use super::base::Share;
use super::catalogs::Prepared;
use super::keys;
use super::queries::add_up;
use super::retention::Carried;
use crate::aggregator::{Composite, Record, Session, TokenCall};
use crate::balance::{
    Account, Book, DestinationList, Line, Payment, Postings, Scope, Subscription,
};
use crate::model::{AccountId, Amount, Identity, Time};
use crate::store::{self, Batch, Read, Result, Store, Table};

struct Mender<'a> {
    store: &'a dyn Store,
    now: Time,
    batch: Batch,
    notes: Vec<String>,
}

/// The keys of the accounts that may be older copies, and whether records or transactions may be lost.
type Doubts<'a> = (&'a BTreeSet<Vec<u8>>, bool);

/// An account keeps its stored balance, unless it is an older copy. Then it gets the one that its
/// transactions and records give.
pub(crate) fn mend(store: &dyn Store, doubts: Doubts<'_>, now: Time) -> Result<Vec<String>> {
    let mut mender = Mender { store, now, batch: Batch::default(), notes: Vec::new() };
    let lines = mender.drop_unpriced()?;
    let older = mender.catch_up_accounts()?;
    let missing = mender.restore_references(&lines)?;
    let is_older =
        |id: &AccountId| older.contains(id) || (doubts.0.contains(id.as_ref()) && !doubts.1);
    mender.balance_accounts(&lines, missing, is_older)?;
    for id in doubts.0 {
        let id = String::from_utf8_lossy(id);
        mender.notes.push(format!("account {id:?} may lack the latest changes to its settings"));
    }
    mender.drop_doubtful_payments()?;
    mender.balance_books()?;
    Ok(mender.notes)
}

impl Mender<'_> {
    fn read(&self) -> &dyn Read {
        self.store
    }

    fn each<T: for<'b> Decode<'b, ()>>(
        &mut self,
        table: Table,
        mut visit: impl FnMut(&mut Self, &[u8], T) -> Result<()>,
    ) -> Result<()> {
        let stored: &dyn Read = self.store;
        stored.each(table, |key, value| {
            visit(self, key, store::decode(table, key, value)?)?;
            if self.batch.is_large() { self.commit() } else { Ok(()) }
        })?;
        self.commit()
    }

    fn commit(&mut self) -> Result<()> {
        self.store.commit(&std::mem::take(&mut self.batch))
    }

    /// Drops what is open under a version of the catalog that is lost. Gives the lines that are left.
    fn drop_unpriced(&mut self) -> Result<Vec<Line>> {
        let (stored, mut versions, mut lines): (&dyn Read, _, _) =
            (self.store, BTreeSet::new(), Vec::new());
        stored.each(Table::PriceLists, |key, value| {
            match Prepared::load(stored, value) {
                Ok(_) => versions.extend(key.try_into().map(u64::from_be_bytes)),
                Err(_) => self.batch.delete(Table::PriceLists, key),
            }
            Ok(())
        })?;
        let keeps = |mender: &mut Self, table, key: &[u8], version: Option<u64>| {
            let is_priced = version.is_none_or(|version| versions.contains(&version));
            if !is_priced {
                mender.batch.delete(table, key);
                let id = String::from_utf8_lossy(key);
                mender.notes.push(format!("{id:?} was open, and is dropped: its prices are lost"));
            }
            is_priced
        };
        self.each(Table::Sessions, |mender, key, session: Session| {
            if keeps(mender, Table::Sessions, key, session.version) {
                let held = session.lines.iter().chain(session.channel.as_deref());
                lines.extend(held.flat_map(Line::with_wholesale).cloned());
            }
            Ok(())
        })?;
        self.each(Table::Composites, |mender, key, composite: Composite| {
            if keeps(mender, Table::Composites, key, composite.version) {
                lines.push(composite.estimate);
            }
            Ok(())
        })?;
        self.each(Table::TokenCalls, |mender, key, call: TokenCall| {
            keeps(mender, Table::TokenCalls, key, Some(call.version));
            Ok(())
        })?;
        self.each(Table::Accounts, |_, _, account: Account| {
            lines.extend(account.waiting_fee().cloned());
            Ok(())
        })?;
        Ok(lines)
    }

    /// Finds the accounts that do not know of all their records, and tells them, so that no period
    /// of a plan is charged twice and a refund finds the latest debits.
    fn catch_up_accounts(&mut self) -> Result<BTreeSet<AccountId>> {
        let mut older = BTreeMap::new();
        self.each(Table::Records, |mender, _, record: Record| {
            let stored = || mender.read().load::<Account>(Table::Accounts, record.account.as_ref());
            let known = older.remove(&record.account);
            let mut is_older = known.is_some();
            let Some(mut account) = known.map_or_else(stored, |known| Ok(Some(known)))? else {
                return Ok(());
            };
            for charge in &record.charges {
                let key = charge.purpose.debit_key();
                // Late usage makes an old record the latest, which then names a later one as previous.
                let knows = account.latest_charge(&key);
                if charge.previous.is_some_and(|previous| knows.unwrap_or(record.id) == previous)
                    && knows < Some(record.id)
                {
                    account.note_charge(key, record.id);
                    is_older = true;
                }
                let is_its_fee = |plan: &&mut Subscription| {
                    charge.purpose.scope == Scope::Fee
                        && charge.purpose.service.id == plan.plan
                        && record.ended > plan.due.max(record.started)
                };
                if let Some(plan) = account.subscription.as_mut().filter(is_its_fee) {
                    plan.paid = plan.paid.map(|(_, length, _)| (record.ended, length, 0));
                    (plan.due, plan.running, plan.is_new, is_older) =
                        (record.ended, None, false, true);
                }
            }
            older.extend(is_older.then_some((record.account, account)));
            Ok(())
        })?;
        older
            .iter()
            .for_each(|(id, account)| self.batch.put(Table::Accounts, id.as_ref(), account));
        self.commit().map(|()| older.into_keys().collect())
    }

    /// If more is in flight than the books have, a payment that was closed has come back, and
    /// nothing says which. None may be paid a second time.
    fn drop_doubtful_payments(&mut self) -> Result<()> {
        let (audit, books) = add_up(self.store, || Ok(()))?;
        let (.., in_flight) = audit.unexplained();
        if in_flight <= books.payments || self.read().get(Table::Partitions, &[0])?.is_none() {
            return Ok(());
        }
        self.each(Table::Payments, |mender, key, Payment { id, payer, amount, .. }| {
            mender.batch.delete(Table::Payments, key);
            mender.notes.push(format!(
                "the payment {id} of {amount} by account {:?} is dropped, since it may have been paid out",
                payer.to_string()
            ));
            Ok(())
        })
    }

    /// Writes the indexes again. Gives the accounts that are named and missing, with their identities.
    fn restore_references(&mut self, lines: &[Line]) -> Result<BTreeMap<AccountId, Vec<Identity>>> {
        let mut missing = BTreeMap::<_, Vec<_>>::new();
        let mut expect = |mender: &Self, id: &AccountId, identity: Option<Identity>| {
            if !id.is_roamer() && mender.read().get(Table::Accounts, id.as_ref())?.is_none() {
                missing.entry(id.clone()).or_default().extend(identity);
            }
            Ok(())
        };
        let mut named = lines.iter().flat_map(|line| line.source.accounts());
        named.try_for_each(|id| expect(self, id, None))?;
        self.each(Table::Records, |mender, key, record: Record| {
            for account in record.parties() {
                mender.batch.put_encoded(Table::RecordsByAccount, &keys::under(account, key), &[]);
            }
            Ok(())
        })?;
        self.each(Table::Accounts, |mender, _, account: Account| {
            mender.index(&account)?;
            account.profile.payer.iter().try_for_each(|payer| expect(mender, payer, None))
        })?;
        self.each(Table::Identities, |mender, key, id: AccountId| {
            expect(mender, &id, String::from_utf8_lossy(key).parse().ok())
        })?;
        self.each(Table::Renewals, |mender, _, id: AccountId| expect(mender, &id, None))?;
        self.each(Table::Payments, |mender, _, own: Payment| expect(mender, &own.payer, None))?;
        Ok(missing)
    }

    fn index(&mut self, account: &Account) -> Result<()> {
        let id = &account.id;
        if let Some(payer) = &account.profile.payer {
            self.batch.put(Table::Lines, &keys::line(payer, id), id);
        }
        for identity in account.profile.members() {
            if self.read().get(Table::Identities, identity.as_ref())?.is_none() {
                self.batch.put(Table::Identities, identity.as_ref(), id);
            }
        }
        if let Some(plan) = account.plan_state() {
            self.batch.put(Table::Renewals, &keys::renewal(plan.retry.unwrap_or(plan.due), id), id);
        }
        for bundle in account.bundles() {
            let Some(digest) = bundle.cover.destinations.unread() else { continue };
            let key = [keys::DESTINATIONS, &digest].concat();
            if self.read().get(Table::Shared, &key)?.is_none() {
                self.batch.put(Table::Shared, &key, &DestinationList::default());
                self.notes.push(format!(
                    "the bundle {:?} of account {:?} has lost its destinations, and covers none",
                    bundle.name,
                    id.to_string()
                ));
            }
        }
        Ok(())
    }

    fn balance_accounts(
        &mut self,
        lines: &[Line],
        mut missing: BTreeMap<AccountId, Vec<Identity>>,
        is_older: impl Fn(&AccountId) -> bool,
    ) -> Result<()> {
        let (mut unexplained, ..) = add_up(self.store, || Ok(()))?.0.unexplained();
        missing.keys().for_each(|id| _ = unexplained.entry(id.clone()).or_default());
        let mut holding = BTreeMap::<_, Vec<Line>>::new();
        for line in lines {
            let accounts = BTreeSet::from(line.source.accounts());
            for id in accounts.into_iter().filter(|id| unexplained.contains_key(id)) {
                holding.entry(id).or_default().push(line.clone());
            }
        }
        for (id, posted) in unexplained {
            let table = if id.is_roamer() { Table::Roamers } else { Table::Accounts };
            let (name, stored) = (id.to_string(), self.read().load::<Account>(table, id.as_ref())?);
            let is_lost = stored.is_none();
            let mut account = stored.unwrap_or_else(|| {
                let mut account = Account::new(id.clone(), self.now);
                account.profile.identities = missing.remove(&id).unwrap_or_default();
                account
            });
            let mut excess = Postings::default();
            (account.books())
                .for_each(|(book, has, _)| excess.add(Some(&id), book, has - posted.of(book)));
            let (money, reserved) = (excess.of(Book::Balance), account.reserved());
            account.skip_numbers(&posted);
            if is_lost || (is_older(&id) && !excess.is_empty()) {
                account.suspended |= id.partner().is_none();
                excess.iter().for_each(|posting| account.post(posting.book, -posting.amount));
                self.notes.push(format!(
                    "account {name:?} {}; its transactions and records give it a balance of {}. It is \
                    suspended, since it may lack bundles and settings",
                    if is_lost {
                        "is lost, and is made anew"
                    } else {
                        "is an older copy"
                    },
                    account.balance()
                ));
            } else if !excess.is_empty() {
                self.carry(&id, &excess)?;
                self.notes.push(format!(
                    "account {name:?} keeps its balance of {}, but has lost records or transactions that came to {money}",
                    account.balance()
                ));
            }
            account.hold_only(holding.get(&id).map_or(&[], Vec::as_slice));
            if account.reserved() < reserved {
                let freed = reserved - account.reserved();
                self.notes
                    .push(format!("account {name:?} has lost sessions that reserved {freed}"));
            }
            self.batch.put(table, id.as_ref(), &account);
        }
        self.commit()
    }

    /// Lets postings stand for lost entries, as they do for expired records.
    fn carry(&mut self, id: &AccountId, postings: &Postings) -> Result<()> {
        let key = Carried::key(id, 0);
        let mut carried = self.read().load(Table::Carried, &key)?.unwrap_or(Carried::new(id));
        postings.iter().for_each(|posting| carried.add(posting.book, posting.amount));
        self.batch.put(Table::Carried, &key, &carried);
        Ok(())
    }

    /// What the organisation's books lack to sum to zero becomes an adjustment.
    fn balance_books(&mut self) -> Result<()> {
        let (audit, stored) = add_up(self.store, || Ok(()))?;
        let (balances, (_, explained, in_flight)) = (audit.balances(), audit.unexplained());
        let share = self.read().load::<Share>(Table::Partitions, &[0])?;
        let mut books = if share.is_some() { stored } else { explained };
        let lost_payments = books.payments - in_flight;
        books.payments = in_flight;
        let rest = -(books.sum() + balances);
        books.adjustments += rest;
        for (what, amount) in
            [("payments in flight", lost_payments), ("other entries", rest - lost_payments)]
        {
            if amount != Amount::ZERO {
                self.notes
                    .push(format!("{what} of {amount} are lost, and booked as an adjustment"));
            }
        }
        let mut share = share.unwrap_or_default();
        for (own, old) in [(&mut share.books, stored), (&mut share.expired, explained)] {
            *own += books;
            *own += -old;
        }
        self.batch.put(Table::Partitions, &[0], &share);
        self.commit()
    }
}
