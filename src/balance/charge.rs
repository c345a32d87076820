//! A charge as its record keeps it: the postings, and how to undo all or some of them.

use minicbor::{Decode, Encode};

use super::{Book, Line, Postings, Purpose, Source};
use crate::model::{Amount, Serial, SessionId, Units};

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Charge {
    /// When it was made. A debit is refunded by this name.
    #[n(0)]
    pub(crate) id: Serial,
    #[n(1)]
    pub(crate) source: Source,
    #[n(2)]
    pub(crate) purpose: Purpose,
    /// The usage that a refund can undo.
    #[n(3)]
    pub(crate) used: Units,
    #[n(4)]
    pub(crate) postings: Postings,
    #[n(5)]
    pub(crate) refunded: Units,
    #[n(6)]
    pub(crate) rating_group: Option<u32>,
    /// The record before this one that has a charge of the same subscriber and service.
    #[n(7)]
    pub(crate) previous: Option<Serial>,
    /// That of its line.
    #[n(8)]
    pub(crate) reference: Option<(SessionId, usize)>,
}

impl Charge {
    /// Postings that no refund can undo.
    pub(crate) fn fixed(id: Serial, source: Source, purpose: Purpose, postings: Postings) -> Self {
        Self {
            id,
            source,
            purpose,
            postings,
            used: Units::ZERO,
            refunded: Units::ZERO,
            rating_group: None,
            previous: None,
            reference: None,
        }
    }

    /// Takes what a line has been charged since this was last done. `None` if that is nothing.
    pub(crate) fn take(line: &mut Line, id: Serial, rating_group: Option<u32>) -> Option<Self> {
        let (used, postings) = (std::mem::take(&mut line.unrecorded), &mut line.postings);
        (!used.is_zero() || !postings.is_empty()).then(|| Self {
            used,
            rating_group,
            reference: line.reference.clone(),
            ..Self::fixed(id, line.source.clone(), line.purpose.clone(), std::mem::take(postings))
        })
    }

    pub(crate) fn refundable(&self) -> Units {
        self.used - self.refunded
    }

    /// Notes that `units` more are refunded, and gives the postings that undo them.
    pub(super) fn undo(&mut self, units: Units) -> Postings {
        let mut postings = self.last(self.refunded);
        self.refunded += units.min(self.refundable());
        postings.extend(&-self.last(self.refunded));
        postings
    }

    /// The postings of its last `units`. Bundles covered the first units and bonus money the
    /// first of the price, so they come back last.
    fn last(&self, units: Units) -> Postings {
        let (all, mut part) = (&self.postings, Postings::default());
        if units.is_zero() {
            return part;
        } else if units >= self.used {
            return all.clone();
        }
        let priced = self.used - Units::of_amount(all.in_bundles());
        let share = |amount: Amount| amount.share(units.min(priced).0, priced.0.max(1));
        let discount = -all.of(Book::Discounts);
        let net = share(all.of(Book::Revenue) - discount);
        let paid = (net + all.of(Book::WriteOffs)).at_least_zero().min(-all.of(Book::Balance));
        part.add(Some(self.source.payer()), Book::Balance, -paid);

        let mut draw =
            |counts: fn(Book) -> bool, wanted| part.draw(all.iter().rev(), counts, wanted);
        draw(|book| matches!(book, Book::Bundle(_)), (units - priced).as_amount());
        draw(|book| matches!(book, Book::Bonus(_)), net + all.of(Book::WriteOffs) - paid);
        draw(|book| matches!(book, Book::Month(_)), paid);
        draw(|book| matches!(book, Book::Period(_)), paid);
        draw(|book| matches!(book, Book::Tier(_)), units.as_amount());
        part.balance(net + share(discount), net);
        part
    }
}
