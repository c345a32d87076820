//! Reading an account's month from its records and transactions.
//!
//! An entry belongs to the month in which it was booked, so a month that is over cannot change.

use std::ops::ControlFlow;

use serde_json::json;

use super::statement::{AccountStatement, Entries, ItemKind, Subject, Terms};
use crate::aggregator::{Ending, Record};
use crate::balance::{Account, Book, Transaction, TransactionKind};
use crate::ledger::error::Result;
use crate::ledger::keys;
use crate::ledger::lists::{Lists, Page, Paging};
use crate::ledger::retention::Carried;
use crate::model::{AccountId, Amount, Month, TaxMode, Time, Unit, Units, limits};
use crate::store::{self, Range, Table};

fn each<T>(
    mut paging: Paging,
    page: impl Fn(Paging) -> Result<Page<T>>,
    mut visit: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    loop {
        let Page { items, next } = page(paging)?;
        items.into_iter().try_for_each(&mut visit)?;
        paging = paging.after(next.as_deref());
        if next.is_none() {
            return Ok(());
        }
    }
}

struct Reading<'a> {
    lists: Lists<'a>,
    terms: &'a Terms,
    id: &'a AccountId,
    span: [Time; 2],
    /// All that was booked before the month.
    before: Entries,
    entries: Entries,
}

impl Reading<'_> {
    /// `was` is when it was used, if it is taxable, and how that has been taxed if that is settled.
    fn add(
        &mut self,
        (booked, was): (Time, Option<(Time, Option<TaxMode>)>),
        subject: Subject,
        amount: Amount,
        used: Option<(Unit, Units)>,
    ) {
        if booked < self.span[0] {
            let Entries { opening, running, .. } = &mut self.before;
            *opening += amount;
            *if amount < Amount::ZERO { &mut running.charged } else { &mut running.returned } +=
                was.map_or(Amount::ZERO, |_| amount.max(-amount));
        } else if booked < self.span[1] {
            let late = was.is_some_and(|(was, _)| was < self.span[0]);
            let tally = self.entries.items.entry(Subject { late, ..subject }).or_default();
            tally.amount += amount;
            tally.count += u64::from(used.is_some());
            if let Some((unit, units)) = used.filter(|(unit, _)| {
                *unit != Unit::Money && tally.unit.is_none_or(|own| own == *unit)
            }) {
                (tally.unit, tally.used) = (Some(unit), tally.used + units);
            }
            if let Some((was, mode)) = was {
                *self
                    .entries
                    .taxable
                    .entry((self.terms.invoicing.rate_on(self.terms.zone.local(was).date()), mode))
                    .or_default() -= amount;
            }
        }
    }

    fn transaction(&mut self, Transaction { kind, amount, id, month, .. }: Transaction) {
        let is_topup = matches!(kind, TransactionKind::Topup | TransactionKind::Voucher);
        let (name, kind) = (
            json!(kind).as_str().unwrap_or_default().into(),
            if is_topup { ItemKind::Topup } else { ItemKind::Adjustment },
        );
        // Tax is booked after its month, whose statement has it already.
        let booked = month.map_or(id.time(), |own| own.span(&self.terms.zone)[0]);
        if month.is_none() || booked < self.span[0] {
            self.add(
                (booked, None),
                Subject { line: None, kind, name, wholesale: false, late: false },
                amount,
                Some((Unit::Money, Units::ZERO)),
            );
        }
    }

    fn record(&mut self, record: Record) -> Result<()> {
        let first = record
            .refund_of
            .or(record.correction_of)
            .map(|id| self.lists.0.load::<Record>(Table::Records, &id.to_bytes()));
        let (first, booked) = (first.transpose()?.flatten(), record.id.time());
        let billed = first
            .as_ref()
            .map(|own| own.id.time())
            .filter(|own| *own < self.span[0] && booked >= self.span[0]);
        let billed = billed
            .map(|own| self.lists.statement(self.id, Month::of(own, &self.terms.zone)))
            .transpose()?
            .flatten();
        let was =
            Some((first.map_or(record.started, |own| own.started), billed.map(|own| own.tax_mode)));
        let id = self.id;
        let line = Some(&record.account).filter(|own| *own != id && record.payer == *id);
        let subject = |name: &str, wholesale: bool, amount: Amount| {
            let kind = match record.ending {
                Ending::Correction => ItemKind::Correction,
                Ending::Refund => ItemKind::Refund,
                Ending::Fee if amount > Amount::ZERO => ItemKind::Refund,
                Ending::Fee => ItemKind::Fee,
                _ => ItemKind::Usage,
            };
            Subject { line: line.cloned(), kind, name: name.into(), wholesale, late: false }
        };
        for own in
            record.lines.iter().filter(|own| own.payer.as_ref().unwrap_or(&record.payer) == id)
        {
            let (rated, amount) = (&own.rated, -own.rated.amount);
            let unit = if matches!(record.ending, Ending::Fee | Ending::Correction) {
                Unit::Money
            } else {
                rated.unit
            };
            self.add(
                (booked, was),
                subject(&rated.service, own.wholesale, amount),
                amount,
                Some((unit, rated.used)),
            );
        }
        // Late usage goes into its session's record, and is moved from there to its own month.
        for (side, own) in record
            .charges
            .iter()
            .filter(|own| own.id > record.id)
            .flat_map(|own| own.with_wholesale().enumerate())
        {
            let paid: Amount = own
                .as_recorded()
                .iter()
                .filter(|own| own.book == Book::Balance && own.account.as_ref() == Some(self.id))
                .map(|own| own.amount)
                .sum();
            for (time, amount) in [(booked, -paid), (own.id.time(), paid)]
                .into_iter()
                .filter(|(_, own): &(_, Amount)| !own.is_zero())
            {
                self.add(
                    (time, was),
                    subject(&own.purpose.service.id, side > 0, paid),
                    amount,
                    None,
                );
            }
        }
        Ok(())
    }
}

impl Lists<'_> {
    /// What an account's expired records have taken, if any have expired.
    fn carried(self, id: &AccountId) -> Result<Option<Amount>> {
        let mut sum = None;
        self.0.scan(
            Table::Carried,
            Range::of_prefix(&keys::under(id, &[])),
            &mut |key, value| {
                *sum.get_or_insert_default() +=
                    store::decode::<Carried>(Table::Carried, key, value)?
                        .postings()
                        .of(Book::Balance);
                Ok(ControlFlow::Continue(()))
            },
        )?;
        Ok(sum)
    }

    /// An account's month as it stands. It goes on from the statement before, or else reads all that has been.
    pub(crate) fn draft_statement(
        self,
        account: &Account,
        month: Month,
        terms: &Terms,
    ) -> Result<AccountStatement> {
        let (id, span) = (&account.id, month.span(&terms.zone));
        let (earlier, carried) = (
            self.statement(id, month.plus(-1))?.filter(|own| own.is_of(account)),
            self.carried(id)?,
        );
        let from = (earlier.is_some() && carried.is_none())
            .then(|| span[0].less_seconds(terms.late_seconds));
        let mut reading = Reading {
            lists: self,
            terms,
            id,
            span,
            before: Entries::default(),
            entries: Entries::default(),
        };
        let paging = Paging { from, ..Paging::all(false, limits::PAGE_ITEMS) };
        each(
            Paging { to: Some(span[1]), ..paging },
            |own| self.records(Some(id), own),
            |own| reading.record(own),
        )?;
        each(
            paging,
            |own| self.transactions(id, own),
            |own| {
                reading.transaction(own);
                Ok(())
            },
        )?;
        let opening = reading.before.opening + carried.unwrap_or_default();
        let expired =
            earlier.as_ref().filter(|_| carried.is_some()).map(|own| opening - own.units.closing);
        if let Some(amount) = expired.filter(|own| !own.is_zero()) {
            let subject = Subject {
                line: None,
                kind: ItemKind::Usage,
                name: "records that have expired".into(),
                wholesale: false,
                late: false,
            };
            reading.add((span[0], Some((span[0], None))), subject, amount, None);
        }
        let (opening, running) = earlier
            .map_or((opening, reading.before.running), |own| (own.units.closing, own.running));
        Ok(AccountStatement::draft(
            account,
            month,
            Entries { opening, running, ..reading.entries },
            terms,
        ))
    }
}
