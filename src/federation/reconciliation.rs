//! Comparing our books with a partner's, and correcting ours.
//!
//! A correction adds the records and the settlements that only the partner has, and keeps those
//! that only we have. So both sides come to the same books, whichever corrects first.

use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::remote::TheirBooks;
use super::{Channels, DIFFERENCES, Federation, Partner};
use crate::ledger::{Cutoff, Entry, LedgerError, PartnerBooks, Result, Side, Statement, commands};
use crate::model::{Amount, limits};

const DIFFERENCES_SHOWN: usize = 100;
const CORRECTIONS_AT_ONCE: usize = 10_000;
/// Of comparing and correcting, in one request. A record that was taken may still differ in amount.
const ROUNDS: usize = 4;
/// How long a statement may be on its way before it is a difference.
const STATEMENT_IN_FLIGHT: Duration = Duration::from_millis(300);
const SIDES: [Side; 2] = [Side::Guests, Side::Abroad];

#[derive(Debug, Default, Serialize, ToSchema)]
pub(crate) struct Reconciliation {
    pub(crate) ok: bool,
    /// The last records that both sides have. Later ones are in flight.
    pub(super) cutoff: Cutoff,
    /// What the partner owes for the unsettled records up to there.
    pub(super) amount: Amount,
    /// The same in the currency between the two.
    money: String,
    /// There are records up to there that no statement has.
    unsettled: bool,
    /// False for a partner whose books cannot be read. `ok` then says nothing of them.
    compared: bool,
    /// Stands for all the differences, so that a correction can be held to these.
    mark: String,
    #[serde(skip)]
    digest: u64,
    pub(super) difference_count: u64,
    /// The first hundred.
    pub(super) differences: Vec<Difference>,
    #[serde(skip)]
    pub(super) next_statement: u64,
    #[serde(skip)]
    corrections: Vec<Correction>,
    /// The first of our guests' records whose number the home has given to another.
    #[serde(skip)]
    clash: Option<u64>,
    #[serde(skip)]
    pub(super) disputes_worth: bool,
}

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct Difference {
    /// That of a record, `statement N`, `unnumbered records`, or `worth of a VU` with both sides' figures.
    id: String,
    side: Side,
    sequence: u64,
    /// 0 if we do not have it.
    ours: Amount,
    /// Null if the partner does not have it.
    theirs: Option<Amount>,
    /// Present, and true, if we do not have it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    missing: bool,
}

#[derive(Debug)]
enum Correction {
    Amount(Side, u64, Amount),
    Take(Side, Box<Entry>),
    Bill(Box<Entry>),
    DropUnnumbered,
    Adopt(Statement),
    /// The partner lacks our statement, and cannot take it by itself.
    Resend(Statement),
}

/// The ranges of the pages after one number and up to another.
fn pages(after: u64, last: u64) -> impl Iterator<Item = (u64, u64)> {
    let page = move |after: u64| (after, last.min(after.saturating_add(limits::PAGE_ITEMS as u64)));
    (after..last).step_by(limits::PAGE_ITEMS).map(page)
}

impl Reconciliation {
    fn name(
        &mut self,
        id: String,
        (side, sequence): (Side, u64),
        ours: Option<Amount>,
        theirs: Option<Amount>,
    ) {
        self.difference_count += 1;
        self.digest = xxh3_64_with_seed(
            format!("{id} {sequence} {ours:?} {theirs:?}").as_bytes(),
            self.digest,
        );
        let (missing, ours) = (ours.is_none(), ours.unwrap_or_default());
        self.differences.push(Difference { id, side, sequence, ours, theirs, missing });
        self.differences.truncate(DIFFERENCES_SHOWN);
    }

    fn suggest(&mut self, correction: Correction) {
        self.corrections.push(correction);
        self.corrections.truncate(CORRECTIONS_AT_ONCE);
    }

    /// Compares what the two sides have under one number.
    fn compare(
        &mut self,
        (side, sequence): (Side, u64),
        ours: Option<Entry>,
        theirs: Option<Entry>,
        books: &TheirBooks,
    ) {
        let [ours, theirs] =
            [ours, theirs].map(|entry| entry.filter(|entry| !entry.is_placeholder()));
        let place = (side, sequence);
        if let (Some(ours), Some(theirs)) = (&ours, &theirs) {
            if ours.id == theirs.id {
                if ours.amount != theirs.amount {
                    self.name(ours.id.to_string(), place, Some(ours.amount), Some(theirs.amount));
                    if !ours.is_repeat {
                        self.suggest(Correction::Amount(side, sequence, theirs.amount));
                    }
                }
                return;
            }
            if side == Side::Guests {
                self.clash.get_or_insert(sequence);
            }
        }
        if let Some(ours) = ours.as_ref().filter(|ours| books.repairs || !ours.amount.is_zero()) {
            self.name(ours.id.to_string(), place, Some(ours.amount), None);
            if !books.repairs {
                self.suggest(Correction::Amount(side, sequence, Amount::ZERO));
            }
        }
        if let Some(theirs) = theirs.filter(|_| side == Side::Guests || sequence <= books.delivered)
        {
            self.name(theirs.id.to_string(), place, None, Some(theirs.amount));
            if ours.is_none() || !books.repairs {
                self.suggest(Correction::Take(side, theirs.into()));
            }
        }
    }
}

impl Federation {
    async fn entries(
        &self,
        partner: &Partner,
        side: Side,
        (after, last): (u64, u64),
    ) -> Result<Vec<Entry>> {
        self.read(partner, move |reader, realm| reader.entries(realm, side, after, last)).await
    }

    /// What the partner owes for our records between two cut-offs.
    pub(super) async fn sum(&self, partner: &Partner, from: Cutoff, to: Cutoff) -> Result<Amount> {
        let mut total = Amount::ZERO;
        for side in SIDES {
            for page in pages(from.of(side), to.of(side)) {
                let entries = self.entries(partner, side, page).await?;
                let sum: Amount = entries.iter().map(|entry| entry.amount).sum();
                total += if side == Side::Guests { sum } else { -sum };
            }
        }
        Ok(total)
    }

    /// A side on which only one of us has settled some records, and the other has them at more
    /// than nothing, or lacks them.
    async fn unevenly_settled(
        &self,
        partner: &Partner,
        channels: &Channels,
        ours: Cutoff,
        theirs: Cutoff,
    ) -> Result<Option<Side>> {
        for side in SIDES {
            let (ours, theirs) = (ours.of(side), theirs.of(side));
            for (after, last) in pages(ours.min(theirs), ours.max(theirs)) {
                let open = if ours < theirs {
                    self.entries(partner, side, (after, last)).await?
                } else {
                    self.their_entries(channels, side, after, last).await?
                };
                let void =
                    open.iter().filter(|entry| entry.amount.is_zero() && !entry.is_placeholder());
                if void.count() as u64 != last - after {
                    return Ok(Some(side));
                }
            }
        }
        Ok(None)
    }

    async fn compare(&self, partner: &Partner, channels: &Channels) -> Result<Reconciliation> {
        // What we had delivered before we asked, it has; and what it had delivered by then, we have.
        let mut before = self.books(partner).await?;
        let mut theirs = self.their_books(channels).await?;
        if theirs.settled.cutoff != before.settled.cutoff {
            tokio::time::sleep(STATEMENT_IN_FLIGHT).await;
            before = self.books(partner).await?;
            theirs = self.their_books(channels).await?;
        }
        let PartnerBooks { written, unnumbered, .. } = self.books(partner).await?;
        let (settled, both_settled) =
            (before.settled, before.settled.cutoff.join(theirs.settled.cutoff));
        let both_have =
            Cutoff { guests: before.delivered, abroad: written.abroad.min(theirs.delivered) };
        let latest = theirs.settled.number.max(if theirs.repairs { settled.number } else { 0 });
        let mut report = Reconciliation {
            cutoff: both_have.join(settled.cutoff),
            next_statement: latest.saturating_add(1),
            ..Reconciliation::default()
        };
        report.amount = self.sum(partner, settled.cutoff, report.cutoff).await?;

        if let Some((ours, theirs)) = partner
            .currency
            .worth()
            .zip(theirs.worth.as_ref())
            .filter(|(ours, theirs)| ours != *theirs)
        {
            let amount = theirs.split(' ').next().and_then(|own| own.parse().ok());
            let name = format!("worth of a VU: {ours} here, {theirs:.40} there");
            report.name(name, (Side::Guests, 0), Some(partner.currency.per_unit), amount);
            report.disputes_worth = true;
        }
        let uneven =
            self.unevenly_settled(partner, channels, settled.cutoff, theirs.settled.cutoff).await?;
        if let Some(side) = uneven {
            let is_ahead = settled.cutoff.of(side) > theirs.settled.cutoff.of(side);
            let number = if is_ahead { settled.number } else { theirs.settled.number };
            let [ours, theirs] = [settled, theirs.settled]
                .map(|statement| (statement.number == number).then_some(statement.amount));
            report.name(format!("statement {number}"), (side, both_settled.of(side)), ours, theirs);
        } else {
            report.cutoff = report.cutoff.join(both_settled);
        }

        for (side, after, last) in [
            (Side::Guests, settled.cutoff.guests, before.delivered),
            (
                Side::Abroad,
                settled.cutoff.abroad.max(theirs.invoiced),
                written.abroad.max(theirs.delivered),
            ),
        ] {
            for (after, last) in pages(after, last) {
                let mut here = self.entries(partner, side, (after, last)).await?.into_iter();
                let mut there = self.their_entries(channels, side, after, last).await?.into_iter();
                if here.len() + there.len() == 0 {
                    break;
                }
                for sequence in after + 1..=last {
                    report.compare((side, sequence), here.next(), there.next(), &theirs);
                }
            }
        }
        let (unrecorded, after) =
            (theirs.unrecorded.clone(), before.delivered.min(theirs.written.guests));
        if !unrecorded.is_empty() {
            let forgotten =
                self.read(partner, move |reader, realm| reader.forgotten(realm, unrecorded, after));
            for entry in forgotten.await?.into_iter().filter(|entry| entry.amount > Amount::ZERO) {
                report.name(entry.id.to_string(), (Side::Guests, 0), None, Some(entry.amount));
                report.suggest(Correction::Bill(entry.into()));
            }
        }
        if !unnumbered.is_zero() && written.abroad >= theirs.written.abroad {
            report.name("unnumbered records".into(), (Side::Abroad, 0), Some(unnumbered), None);
            report.suggest(Correction::DropUnnumbered);
        }
        // A statement closes its records, so they must be right first.
        if uneven.is_some() && report.corrections.is_empty() {
            if both_settled != settled.cutoff && written.covers(both_settled) {
                report.suggest(Correction::Adopt(Statement {
                    cutoff: both_settled,
                    ..theirs.settled
                }));
            } else if !theirs.repairs && !self.follows(partner) {
                report.suggest(Correction::Resend(settled));
            }
        }
        Ok(report)
    }

    pub(crate) async fn reconcile(&self, partner: &Partner) -> Result<Reconciliation> {
        let report = if let Some(channels) = &partner.channels {
            self.align(partner, channels, u64::MAX).await?;
            let report = self.compare(partner, channels).await?;
            if let Some(clash) = report.clash {
                self.align(partner, channels, clash - 1).await?;
                self.compare(partner, channels).await?
            } else {
                report
            }
        } else {
            let PartnerBooks { settled, written, .. } = self.books(partner).await?;
            Reconciliation {
                cutoff: written,
                amount: self.sum(partner, settled.cutoff, written).await?,
                next_statement: settled.number + 1,
                ..Reconciliation::default()
            }
        };
        self.gauge(DIFFERENCES, partner, report.difference_count);
        Ok(Reconciliation {
            ok: report.difference_count == 0,
            mark: format!("{:016x}", report.digest),
            money: partner.currency.describe(report.amount),
            unsettled: report.cutoff != self.books(partner).await?.settled.cutoff,
            compared: partner.channels.is_some(),
            ..report
        })
    }

    async fn correct(&self, partner: &Partner, correction: Correction) -> Result<()> {
        let (engine, realm) = (&self.engine, partner.realm.clone());
        match correction {
            Correction::Amount(side, sequence, amount) => {
                engine.run(commands::correct(realm, side, sequence, amount)).await
            }
            Correction::Take(side, entry) => {
                engine.run(commands::take_record(realm, side, *entry, partner.session_cap)).await
            }
            Correction::Bill(entry) => engine.run(commands::bill_forgotten(realm, *entry)).await,
            Correction::DropUnnumbered => engine.run(commands::drop_unnumbered(realm)).await,
            Correction::Adopt(statement) => {
                let from = self.books(partner).await?.settled.cutoff;
                if !statement.cutoff.covers(from) {
                    return Ok(());
                }
                let amount = self.sum(partner, from, statement.cutoff).await?;
                engine.run(commands::adopt_statement(realm, from, statement, amount)).await
            }
            Correction::Resend(statement) => {
                let Some(channels) = &partner.channels else { return Ok(()) };
                let body = json!(statement.mirrored());
                self.call::<Value>(channels, "PUT", "/statement", "none", body).await.map(drop)
            }
        }
    }

    /// Takes the partner's amounts, records and statement, and reconciles again. With a `mark`
    /// it does so only if the differences are still those.
    pub(crate) async fn accept_differences(
        &self,
        partner: &Partner,
        mut mark: Option<String>,
    ) -> Result<Reconciliation> {
        let _turn = self.bookkeeping.lock().await;
        for _ in 0..ROUNDS {
            let report = self.reconcile(partner).await?;
            if report.corrections.is_empty() {
                return Ok(report);
            }
            if mark.take().is_some_and(|mark| mark != report.mark) {
                return Err(LedgerError::Conflict("the differences have changed since they were shown, and nothing is accepted; reconcile again".into()));
            }
            for correction in report.corrections {
                self.correct(partner, correction).await?;
            }
        }
        self.reconcile(partner).await
    }
}
