//! Charges that are final and wait for their record, each with the lines that explain it.

use minicbor::{Decode, Encode};

use super::record::{Record, RecordLine};
use crate::balance::{Accounts, Book, Charge, Line, Priced};
use crate::model::{Amount, Serial, Time, Unit, limits};

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(super) struct Bill {
    /// Each names its payer.
    #[n(0)]
    pub(super) lines: Vec<RecordLine>,
    #[n(1)]
    pub(super) charges: Vec<Charge>,
    #[n(2)]
    pub(super) overdrawn: bool,
}

impl Bill {
    /// Takes the charges of a line that a partner has priced.
    pub(super) fn of_partner(
        line: &mut Line,
        accounts: &Accounts<'_>,
        id: Serial,
        (started, ended): (Time, Time),
    ) -> Self {
        let Some(charge) = Charge::take(line, id, None) else { return Self::default() };
        let Charge { purpose, postings, used, source, .. } = &charge;
        let provider = purpose.visited.as_deref().unwrap_or_default();
        let tariff = if purpose.unit == Unit::Money { "money" } else { &purpose.service.id };
        let mut explained =
            RecordLine::blank(&purpose.service.id, provider, tariff, purpose.unit, *used);
        (explained.payer, explained.rated.started) = (Some(source.payer().clone()), Some(started));
        explained.rated.ended = Some(ended);
        for (name, units) in accounts.bundle_names(postings) {
            let reason = format!("{} from the bundle {name}", purpose.unit.count(units));
            explained.rated.add(reason, Amount::ZERO);
        }
        let gross = postings.of(Book::Revenue);
        match line.priced.take().filter(|own| own.adds_up_to(gross)).map(|own| *own) {
            Some(Priced { tariff, started, details, ended }) => {
                explained.rated.ended = ended.or(explained.rated.ended);
                (explained.rated.tariff, explained.rated.started) =
                    (tariff, started.or(explained.rated.started));
                details.into_iter().for_each(|(reason, part)| explained.rated.add(reason, part));
            }
            None => explained.rated.add(format!("priced by {provider}"), gross),
        }
        for (reason, book) in [
            (format!("discount of {}%", line.discount), Book::Discounts),
            ("paid with bonus money".into(), Book::Bonuses),
            ("written off".into(), Book::WriteOffs),
        ] {
            if !postings.of(book).is_zero() {
                explained.rated.add(reason, postings.of(book));
            }
        }
        let wholesale = charge.wholesale.iter().map(|own| {
            let mut line =
                RecordLine::blank(&purpose.service.id, provider, "roaming", purpose.unit, own.used);
            line.rated.add(format!("what {provider} is owed"), -own.postings.of(Book::Balance));
            RecordLine { payer: Some(own.source.payer().clone()), wholesale: true, ..line }
        });
        let lines = std::iter::once(explained).chain(wholesale).collect();
        Self { lines, charges: vec![charge], overdrawn: false }
    }

    pub(super) fn amount(&self) -> Amount {
        self.lines.iter().map(|line| line.rated.amount).sum()
    }

    /// Without what resellers have paid.
    pub(super) fn retail(&self) -> Amount {
        self.lines.iter().filter(|line| !line.wholesale).map(|line| line.rated.amount).sum()
    }

    /// Once there are many lines, a new one goes into an earlier one of its kind. Once there are
    /// many charges, the oldest can no longer be refunded.
    pub(super) fn add(&mut self, more: Self) {
        self.overdrawn |= more.overdrawn;
        for new in more.lines {
            let is_crowded = self.lines.len() >= limits::PERIODS;
            match self.lines.iter_mut().find(|old| is_crowded && old.is_like(&new)) {
                Some(old) => old.absorb(&new),
                None => self.lines.push(new),
            }
        }
        self.charges.extend(more.charges);
        if self.charges.len() > limits::PERIODS {
            self.fold_oldest();
        }
    }

    fn fold_oldest(&mut self) {
        let Some(place) = self.charges.iter().position(|charge| !charge.used.is_zero()) else {
            return;
        };
        let oldest = self.charges.remove(place);
        let kind = |charge: &Charge| {
            let Charge { source, purpose, rating_group, .. } = charge;
            (
                source.clone(),
                purpose.debit_key(),
                purpose.unit,
                *rating_group,
                purpose.provider.clone(),
            )
        };
        let is_alike = |other: &&mut Charge| other.is_folded && kind(other) == kind(&oldest);
        match self.charges[..place].iter_mut().find(is_alike) {
            Some(folded) => {
                folded.postings.extend(&oldest.postings);
                folded.id = folded.id.max(oldest.id);
                match (&mut folded.wholesale, oldest.wholesale) {
                    (Some(folded), Some(more)) => folded.postings.extend(&more.postings),
                    (folded, more) => *folded = folded.take().or(more),
                }
            }
            None => {
                let Charge { id, source, purpose, postings, rating_group, wholesale, .. } = oldest;
                let fixed = Charge::fixed(id, source, purpose, postings);
                self.charges
                    .insert(place, Charge { rating_group, wholesale, is_folded: true, ..fixed });
            }
        }
    }

    /// Adds all of it to a record.
    pub(super) fn enter(mut self, record: &mut Record) {
        record.amount += self.amount();
        record.overdrawn |= self.overdrawn;
        self.lines
            .iter_mut()
            .for_each(|line| _ = line.payer.take_if(|payer| *payer == record.payer));
        append(&mut record.charges, self.charges);
        append(&mut record.lines, self.lines);
    }
}

/// Copies nothing if `more` is all that there is.
pub(super) fn append<T>(list: &mut Vec<T>, more: Vec<T>) {
    if list.is_empty() { *list = more } else { list.extend(more) }
}
