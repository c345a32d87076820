//! Charges that are final, and wait for their record.

use minicbor::{Decode, Encode};

use super::{Record, RecordLine};
use crate::balance::Books;
use crate::model::{Amount, limits};

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(super) struct Tab {
    #[n(0)]
    pub(super) lines: Vec<RecordLine>,
    #[n(1)]
    pub(super) postings: Books,
    #[n(2)]
    pub(super) overdrawn: bool,
}

impl Tab {
    pub(super) fn amount(&self) -> Amount {
        self.lines.iter().map(|line| line.rated.amount).sum()
    }

    /// Once there are many lines, a new one goes into an earlier one of its kind.
    pub(super) fn add(&mut self, more: Self) {
        self.postings += more.postings;
        self.overdrawn |= more.overdrawn;
        for new in more.lines {
            let is_crowded = self.lines.len() >= limits::PERIODS;
            let kind = |line: &RecordLine| {
                (
                    line.rated.service.clone(),
                    line.rated.tariff.clone(),
                    line.rated.unit,
                    line.payer.clone(),
                )
            };
            match self.lines.iter_mut().find(|old| is_crowded && kind(old) == kind(&new)) {
                Some(old) => old.absorb(&new),
                None => self.lines.push(new),
            }
        }
    }

    pub(super) fn explain(&self, record: &mut Record) {
        record.lines.extend(self.lines.iter().cloned());
        record.amount += self.amount();
        record.overdrawn |= self.overdrawn;
        record.postings += self.postings;
    }
}

impl RecordLine {
    fn absorb(&mut self, other: &Self) {
        const REASON: &str = "further periods";
        let earlier = self
            .rated
            .details
            .pop_if(|detail| detail.reason == REASON)
            .map(|detail| detail.amount)
            .unwrap_or_default();
        self.rated.amount -= earlier;
        self.rated.add(REASON, earlier + other.rated.amount);
        self.rated.used += other.rated.used;
        self.past_grant += other.past_grant;
        self.disputed += other.disputed;
    }
}
