//! A charge as its record keeps it: the postings, and how to undo all or some of them.

use minicbor::{Decode, Encode};

use super::{Book, Line, Posting, Postings, Purpose, Source};
use crate::model::{AccountId, Amount, Cost, History, Ladder, Pricer, Serial, SessionId, Units};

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
    /// What refunds have undone.
    #[n(5)]
    pub(crate) refunded: Cost,
    #[n(6)]
    pub(crate) rating_group: Option<u32>,
    /// The record before this one that has a charge of the same subscriber and service.
    #[n(7)]
    pub(crate) previous: Option<Serial>,
    /// That of its line.
    #[n(8)]
    pub(crate) reference: Option<(SessionId, usize)>,
    /// If it was priced here.
    #[n(9)]
    pub(crate) ladder: Option<Ladder>,
    /// The session that has handed it to a composite.
    #[n(10)]
    pub(crate) session: Option<SessionId>,
    /// It stands for the oldest of very many, which cannot be undone. Its id is that of their latest.
    #[cbor(n(11), default)]
    pub(crate) is_folded: bool,
    /// What has been passed on to its provider.
    #[n(12)]
    pub(crate) shared: Option<Amount>,
    /// What a reseller has paid for the same usage. A refund undoes both.
    #[n(13)]
    pub(crate) wholesale: Option<Box<Charge>>,
    /// It is for the last `used` units of this.
    #[n(14)]
    pub(crate) history: Option<Box<History>>,
    #[n(15)]
    pub(crate) amended: Option<Box<Amended>>,
    /// The totals have it.
    #[cbor(n(16), default)]
    pub(crate) is_totalled: bool,
}

/// How an operator's refunds and corrections have changed a charge. It then stands for what is left.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Amended {
    /// The part of its postings that other records have made.
    #[n(0)]
    pub(super) postings: Postings,
    /// Its net price by the latest re-rating.
    #[n(1)]
    pub(super) rated: Option<Amount>,
    /// Its net price when money was last refunded, and by how much it was below that afterwards.
    #[n(2)]
    pub(super) rebate: Option<(Amount, Amount)>,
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
            refunded: Cost::default(),
            rating_group: None,
            previous: None,
            reference: None,
            ladder: None,
            session: None,
            is_folded: false,
            shared: None,
            wholesale: None,
            history: None,
            amended: None,
            is_totalled: false,
        }
    }

    /// Itself, and its wholesale charge.
    pub(crate) fn with_wholesale(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.wholesale.as_deref())
    }

    pub(crate) fn all_postings(&self) -> impl Iterator<Item = &Postings> {
        self.with_wholesale().map(|own| &own.postings)
    }

    /// All that undoing it needs.
    pub(crate) fn accounts(&self) -> impl Iterator<Item = &AccountId> {
        let resellers = self.wholesale.iter().flat_map(|own| own.postings.accounts());
        self.source.accounts().into_iter().chain(resellers)
    }

    /// Takes what a line has been charged since this was last done. `None` if that is nothing.
    pub(crate) fn take(line: &mut Line, id: Serial, rating_group: Option<u32>) -> Option<Self> {
        let wholesale =
            line.wholesale.first_mut().and_then(|own| Self::take(own, id, rating_group));
        let (used, postings) = (std::mem::take(&mut line.unrecorded), &mut line.postings);
        (!used.is_zero() || !postings.is_empty() || wholesale.is_some()).then(|| Self {
            used,
            wholesale: wholesale.map(Box::new),
            rating_group,
            reference: line.reference.clone(),
            ..Self::fixed(id, line.source.clone(), line.purpose.clone(), std::mem::take(postings))
        })
    }

    pub(crate) fn may_have_folded(&self, debit: Serial) -> bool {
        self.is_folded && self.id >= debit
    }

    pub(crate) fn refundable(&self) -> Units {
        self.used - self.refunded.used
    }

    /// What its payer was charged for.
    fn cost(&self) -> Cost {
        let (all, gross) = (&self.postings, self.postings.of(Book::Revenue));
        Cost {
            used: self.used,
            bundled: Units::of_amount(all.in_bundles()),
            counted: Units::of_amount(all.sum(|book| matches!(book, Book::Tier(_)))),
            list: gross,
            net: gross + all.of(Book::Discounts),
            gross,
        }
    }

    /// What no refund has undone.
    pub(crate) fn left(&self) -> Cost {
        self.cost() - self.refunded
    }

    /// What it has taken of its payer's balance and of bonus money, less refunds.
    pub(crate) fn drawn(&self) -> Amount {
        self.postings.drawn(self.source.payer())
            - self.part(self.refunded).drawn(self.source.payer())
    }

    /// The same without bonus money.
    pub(crate) fn paid(&self) -> Amount {
        self.part(self.refunded).of(Book::Balance) - self.postings.of(Book::Balance)
    }

    /// What the last `units` that are not refunded have cost. Without a ladder that is their
    /// share of the price, with the units of bundles taken for the first.
    pub(crate) fn price_of(&self, units: Units, by: Pricer) -> Cost {
        let (before, all) = (self.refunded.used, self.cost());
        let by_ladder =
            |ladder: &Ladder| Some(ladder.last(before + units, by)? - ladder.last(before, by)?);
        let by_share = |units: Units| {
            let priced = all.used - all.bundled;
            let share = |amount: Amount| amount.share(units.min(priced).0, priced.0.max(1));
            let (net, gross) = (share(all.net), share(all.net) + share(all.gross - all.net));
            Cost { used: units, bundled: units - priced, counted: units, list: gross, gross, net }
        };
        let exact = self.ladder.as_ref().and_then(by_ladder);
        exact.unwrap_or_else(|| by_share(before + units) - by_share(before))
    }

    /// Notes a refund that is worth `price`, or all that is left if that has its last unit, and
    /// gives the postings that undo it.
    pub(super) fn undo(&mut self, price: Cost) -> Postings {
        let (mut postings, left) = (self.part(self.refunded), self.left());
        self.refunded += if price.used >= left.used { left } else { left - (left - price) };
        postings.extend(&-self.part(self.refunded));
        postings
    }

    /// The postings of the `last` of it. What paid first comes back last.
    pub(super) fn part(&self, last: Cost) -> Postings {
        let all = &self.postings;
        if last.used.is_zero() {
            return Postings::default();
        } else if last.used >= self.used {
            return all.clone();
        }
        let mut part = all.last_money((last.net + all.of(Book::WriteOffs)).at_least_zero());
        part.draw(
            all.iter().rev(),
            |book| matches!(book, Book::Bundle(_)),
            last.bundled.as_amount(),
        );
        part.draw(all.iter().rev(), |book| matches!(book, Book::Tier(_)), last.counted.as_amount());
        part.balance(last.gross, last.net);
        part
    }
}

impl Postings {
    /// Those by which the last `due` of a charge was paid, and was counted against limits.
    pub(super) fn last_money(&self, mut due: Amount) -> Self {
        let mut part = Self::default();
        for Posting { book, amount, account } in self.iter().rev() {
            let sign = |amount: Amount| if *book == Book::Balance { -amount } else { amount };
            if matches!(book, Book::Balance | Book::Bonus(_)) {
                let share = due.min(sign(*amount));
                part.add(account.as_ref(), *book, sign(share));
                due -= share;
            }
        }
        // Each limit has counted all of it, in one period or in several.
        let paid = -part.of(Book::Balance);
        for posting in self.iter() {
            let is_same = |book: Book| book.is_same_limit(posting.book);
            if part.sum(is_same).is_zero() {
                part.draw(self.iter().rev(), is_same, paid);
            }
        }
        part
    }
}
