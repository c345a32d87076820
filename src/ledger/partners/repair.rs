//! Keeping the entries' numbers alike on both sides, after a restore or a time offline.
//!
//! The visited side's numbers count. A number whose record a side lacks has a placeholder there,
//! of no amount, until a correction takes the record. No id is charged twice.

use super::{Cutoff, Entry, PartnerBooks, Partners, Side, Statement, entry_key};
use crate::aggregator::{Claim, Session};
use crate::balance::{Line, TransactionKind};
use crate::ledger::base::Base;
use crate::ledger::effects::Topic;
use crate::ledger::error::Result;
use crate::ledger::keys;
use crate::model::{AccountId, Amount, Identity, SessionId, Time};

/// How many numbers a partner that cannot align may skip.
const WIDEST_GAP: u64 = 1000;
/// What a placeholder's id begins with. That of a record begins with a realm.
const MISSING: &str = "missing record ";

/// What is to be done with a record that a partner delivers.
pub(in crate::ledger) enum Admission {
    /// It needs no charging, and is acknowledged.
    Done,
    Refused,
    /// It is to be charged, and entered under this number, which has the amount `earlier` so far.
    At {
        sequence: u64,
        earlier: Amount,
    },
}

fn is_placeholder(id: &SessionId) -> bool {
    id.as_ref().starts_with(MISSING.as_bytes())
}

fn nobody() -> Identity {
    "e164:0".parse().expect("it is a number")
}

impl Entry {
    fn placeholder(sequence: u64, time: Time) -> Self {
        let id = format!("{MISSING}{sequence}").parse().expect("it is short and printable");
        Self { sequence, ..Self::new(id, nobody(), "missing".into(), Amount::ZERO, time) }
    }

    /// The record that a partner owes us for a session of our subscriber, with its realm.
    pub(in crate::ledger) fn awaited<'a>(
        session: &'a Session,
        user: Option<&Identity>,
        now: Time,
    ) -> Option<(&'a str, Self)> {
        let Line { purpose, reference, .. } = session.lines.first()?;
        let (realm, (id, _)) = (purpose.visited.as_deref()?, reference.clone()?);
        let amount: Amount = session.lines.iter().map(|line| line.unbilled().list).sum();
        let user = user.cloned().unwrap_or_else(nobody);
        (!amount.is_zero())
            .then(|| (realm, Self::new(id, user, purpose.service.id.to_string(), amount, now)))
    }

    pub(crate) fn is_placeholder(&self) -> bool {
        is_placeholder(&self.id)
    }
}

impl PartnerBooks {
    /// Release 67f9f6e kept only the terms.
    pub(super) fn offline_after(&self) -> Option<u64> {
        let is_offline = self.terms.as_ref().is_some_and(|(_, terms)| !terms.keeps_books());
        self.offline_after.or(is_offline.then_some(0))
    }
}

impl Partners {
    fn entry(
        &mut self,
        base: &Base,
        realm: &str,
        side: Side,
        sequence: u64,
    ) -> Result<Option<Entry>> {
        Ok(self.exchange.get(base, &entry_key(realm, side, sequence))?)
    }

    fn put_entry(&mut self, realm: &str, side: Side, entry: Entry) {
        self.exchange.put(entry_key(realm, side, entry.sequence), entry);
    }

    /// A partner that sends lines can align, so a gap or a number that is in use is refused. The
    /// records of any other partner are taken as they come.
    pub(in crate::ledger) fn admit(&mut self, base: &mut Base, claim: &Claim) -> Result<Admission> {
        let (realm, sequence) = (&claim.realm, claim.sequence.unwrap_or(0));
        let (mut books, aligns) = (self.books_with(realm)?, claim.itemised.is_some());
        let gap = sequence.saturating_sub(books.written.abroad + 1);
        if sequence == 0 || gap > if aligns { 0 } else { WIDEST_GAP } {
            return Ok(Admission::Refused);
        }
        let there = self.entry(base, realm, Side::Abroad, sequence)?;
        let there = there.filter(|entry| !entry.is_placeholder());
        if self.taken(base, realm, &claim.id)?.is_none() {
            return Ok(match there {
                Some(_) if aligns => Admission::Refused,
                _ => Admission::At {
                    sequence,
                    earlier: there.map_or(Amount::ZERO, |entry| entry.amount),
                },
            });
        }
        if there.is_none() {
            let key = keys::exchange(realm, keys::UNNUMBERED, claim.id.as_ref());
            let imported = self.exchange.get::<Amount>(base, &key)?;
            let amount = imported.unwrap_or_default();
            let (id, user, service) =
                (claim.id.clone(), claim.user.clone(), claim.service.id.clone());
            let entry = Entry::new(id, user, service.into(), amount, base.now);
            self.exchange.delete(key);
            books.unnumbered -= amount;
            self.enter(
                books,
                Entry { sequence, is_repeat: imported.is_none(), ..entry },
                Amount::ZERO,
            );
        }
        Ok(Admission::Done)
    }

    /// Enters a record that has been admitted and charged.
    pub(in crate::ledger) fn take_entry(
        &mut self,
        realm: &str,
        entry: Entry,
        earlier: Amount,
    ) -> Result<()> {
        let books = self.books_with(realm)?;
        self.exchange.delete(keys::exchange(realm, keys::CREDITED, entry.id.as_ref()));
        self.exchange.put(keys::exchange(realm, keys::TAKEN, entry.id.as_ref()), entry.amount);
        self.enter(books, entry, earlier);
        Ok(())
    }

    /// A number that is used twice stands for both records, so the partner sees what it has
    /// forgotten as a difference. What is settled keeps its amount.
    fn enter(&mut self, mut books: PartnerBooks, mut entry: Entry, earlier: Amount) {
        for sequence in books.written.abroad + 1..entry.sequence {
            self.put_entry(&books.realm, Side::Abroad, Entry::placeholder(sequence, entry.time));
        }
        books.written.abroad = books.written.abroad.max(entry.sequence);
        if entry.sequence <= books.settled.cutoff.abroad {
            books.unnumbered += std::mem::take(&mut entry.amount);
        }
        entry.amount += earlier;
        self.put_entry(&books.realm, Side::Abroad, entry);
        self.books.put(books.realm.clone(), books);
    }

    /// Gives the number of the last of `ids`, up to which nothing is left to deliver.
    pub(in crate::ledger) fn align(
        &mut self,
        base: &mut Base,
        realm: &str,
        after: u64,
        ids: &[SessionId],
    ) -> Result<u64> {
        let (mut books, last) = (self.books_with(realm)?, after + ids.len() as u64);
        let ours =
            (after + 1..=last).map(|sequence| self.entry(base, realm, Side::Guests, sequence));
        let ours = ours.collect::<Result<Vec<_>>>()?;
        books.written.guests = books.written.guests.max(last);
        for ((sequence, ours), id) in (after + 1..).zip(ours).zip(ids) {
            if let Some(ours) = ours {
                let is_settled = sequence <= books.settled.cutoff.guests;
                if ours.id == *id || ours.is_placeholder() || is_placeholder(id) || is_settled {
                    continue;
                }
                books.written.guests += 1;
                self.put_entry(
                    realm,
                    Side::Guests,
                    Entry { sequence: books.written.guests, ..ours },
                );
            }
            self.put_entry(realm, Side::Guests, Entry::placeholder(sequence, base.now));
        }
        books.delivered = books.delivered.max(last);
        self.books.put(realm.into(), books);
        base.wake(Topic::PartnerRecords);
        Ok(last)
    }

    pub(in crate::ledger) fn rewind(
        &mut self,
        base: &mut Base,
        realm: &str,
        last: u64,
    ) -> Result<()> {
        let books = self.books_with(realm)?;
        self.books
            .put(realm.into(), PartnerBooks { delivered: books.delivered.min(last), ..books });
        base.wake(Topic::PartnerRecords);
        Ok(())
    }

    /// Puts the home's copy of a guest's record in the place of its placeholder, and books it.
    pub(in crate::ledger) fn recover(
        &mut self,
        base: &mut Base,
        realm: &str,
        entry: Entry,
    ) -> Result<()> {
        let is_open = entry.sequence > self.books_with(realm)?.settled.cutoff.guests;
        let ours = self.entry(base, realm, Side::Guests, entry.sequence)?;
        if is_open && ours.is_some_and(|ours| ours.is_placeholder()) {
            base.transfer(
                (&AccountId::of_partner(realm), TransactionKind::Roaming, -entry.amount),
                format!("correction of {}", entry.id),
            )?;
            self.put_entry(realm, Side::Guests, entry);
        }
        Ok(())
    }

    /// Notes a session of our subscriber for which the partner has sent usage, but no record.
    pub(in crate::ledger) fn await_record(&mut self, realm: &str, entry: Entry) {
        self.exchange.put(keys::exchange(realm, keys::UNRECORDED, entry.id.as_ref()), entry);
    }

    /// The amount of the record that is awaited under this id.
    pub(in crate::ledger) fn awaited(
        &mut self,
        base: &Base,
        realm: &str,
        id: &SessionId,
    ) -> Result<Option<Amount>> {
        let key = keys::exchange(realm, keys::UNRECORDED, id.as_ref());
        Ok(self.exchange.get::<Entry>(base, &key)?.map(|entry| entry.amount))
    }

    pub(in crate::ledger) fn stop_awaiting(&mut self, realm: &str, id: &SessionId) {
        self.exchange.delete(keys::exchange(realm, keys::UNRECORDED, id.as_ref()));
    }

    /// Writes and books the record of a roamer's session that only the home remembers.
    pub(in crate::ledger) fn bill_forgotten(
        &mut self,
        base: &mut Base,
        realm: &str,
        entry: Entry,
    ) -> Result<()> {
        self.books_with(realm)?;
        base.transfer(
            (&AccountId::of_partner(realm), TransactionKind::Roaming, -entry.amount),
            format!("correction of {}", entry.id),
        )?;
        self.write_entry(base, realm, Side::Guests, entry);
        Ok(())
    }

    pub(in crate::ledger) fn adopt(
        &mut self,
        base: &mut Base,
        realm: &str,
        from: Cutoff,
        statement: Statement,
        amount: Amount,
    ) -> Result<()> {
        let books = self.books_with(realm)?;
        if books.settled.cutoff == from {
            base.transfer(
                (&AccountId::of_partner(realm), TransactionKind::Settlement, amount),
                format!("statement {}", statement.number),
            )?;
            self.books.put(
                realm.into(),
                PartnerBooks { settled: statement, unconfirmed: false, ..books },
            );
        }
        Ok(())
    }

    pub(in crate::ledger) fn drop_unnumbered(
        &mut self,
        base: &mut Base,
        realm: &str,
    ) -> Result<()> {
        let books = self.books_with(realm)?;
        base.transfer(
            (&AccountId::of_partner(realm), TransactionKind::Roaming, -books.unnumbered),
            "correction of unnumbered records".into(),
        )?;
        self.books.put(realm.into(), PartnerBooks { unnumbered: Amount::ZERO, ..books });
        Ok(())
    }

    /// The entries that were imported since the partner has been offline.
    pub(super) fn imports(&mut self, base: &Base, realm: &str) -> Result<Vec<Entry>> {
        let Some(books) = self.find(realm) else { return Ok(Vec::new()) };
        let last = books.written.abroad;
        (books.offline_after().unwrap_or(last) + 1..=last)
            .filter_map(|sequence| self.entry(base, realm, Side::Abroad, sequence).transpose())
            .collect()
    }

    /// We numbered the `imports` ourselves. They get the partner's numbers as it delivers them.
    pub(super) fn go_online(&mut self, books: &mut PartnerBooks, imports: Vec<Entry>) {
        let Some(last) = books.offline_after.take() else { return };
        for Entry { sequence, id, amount, .. } in imports {
            let unpaid = if sequence > books.settled.cutoff.abroad { amount } else { Amount::ZERO };
            books.unnumbered += unpaid;
            self.exchange.put(keys::exchange(&books.realm, keys::UNNUMBERED, id.as_ref()), unpaid);
            self.exchange.delete(entry_key(&books.realm, Side::Abroad, sequence));
        }
        books.written.abroad = last;
        books.settled.cutoff.abroad = books.settled.cutoff.abroad.min(last);
        (books.invoiced, books.unconfirmed) = (books.settled.cutoff.guests, false);
    }
}
