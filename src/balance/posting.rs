//! Postings: the only way in which a charge moves a balance or a counter.

use std::ops::Neg;

use minicbor::{Decode, Encode};

use crate::model::{AccountId, Amount};

/// What a posting moves. A number is that of a bundle or a counter in the posting's account.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(flat)]
pub(crate) enum Book {
    #[n(0)]
    Balance,
    #[n(1)]
    Revenue,
    #[n(2)]
    Discounts,
    #[n(3)]
    Bonuses,
    #[n(4)]
    WriteOffs,
    /// Units drawn from a bundle.
    #[n(5)]
    Bundle(#[n(0)] u64),
    /// Bonus money drawn from a bundle.
    #[n(6)]
    Bonus(#[n(0)] u64),
    /// Money spent in a calendar month.
    #[n(7)]
    Month(#[n(0)] u64),
    /// Money spent in a period of the usage limits.
    #[n(8)]
    Period(#[n(0)] u64),
    /// Units counted towards the tiers of a tariff in one cycle.
    #[n(9)]
    Tier(#[n(0)] u64),
    /// Only in a hold: money that counts against the limits while it is held.
    #[n(10)]
    Limits,
    /// Only in a hold: the part of the reserved balance that is for fees.
    #[n(11)]
    Fees,
    /// Money spent in a period of named limits. The second number stands for their name.
    #[n(12)]
    NamedPeriod(#[n(0)] u64, #[n(1)] u64),
    /// Money that the account's lines have spent in a calendar month.
    #[n(13)]
    LinesMonth(#[n(0)] u64),
    /// Only in a hold: money that a line's grant holds against its payer's shared limit.
    #[n(14)]
    Lines,
    /// Only in a hold: a session's place among the account's `max_sessions`.
    #[n(15)]
    Channels,
    /// Only in a hold: money, and a place among the open calls, that count against a fraud rule.
    #[n(16)]
    Watched(#[n(0)] u32),
    #[n(17)]
    Calls(#[n(0)] u32),
}

impl Book {
    /// Whether both are periods of one limit on spending.
    pub(super) fn is_same_limit(self, other: Self) -> bool {
        use Book::{LinesMonth, Month, NamedPeriod, Period};
        match (self, other) {
            (Month(_), Month(_)) | (LinesMonth(_), LinesMonth(_)) | (Period(_), Period(_)) => true,
            (NamedPeriod(_, name), NamedPeriod(_, other)) => name == other,
            _ => false,
        }
    }

    /// The postings to these books sum to zero. The others only move counters.
    pub(crate) fn is_money(self) -> bool {
        use Book::{Balance, Bonuses, Discounts, Revenue, WriteOffs};
        matches!(self, Balance | Revenue | Discounts | Bonuses | WriteOffs)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Posting {
    #[n(0)]
    pub(crate) book: Book,
    /// A book of units counts each as a millionth.
    #[n(1)]
    pub(crate) amount: Amount,
    /// `None` for the organisation's own books.
    #[n(2)]
    pub(crate) account: Option<AccountId>,
}

/// At most one posting to each book of each account, in the order of their first use.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct Postings(#[n(0)] Vec<Posting>);

impl Postings {
    pub(crate) fn add(&mut self, account: Option<&AccountId>, book: Book, amount: Amount) {
        if !amount.is_zero() {
            self.add_some(account, book, amount);
        }
    }

    fn add_some(&mut self, account: Option<&AccountId>, book: Book, amount: Amount) {
        let is_same = |old: &Posting| old.book == book && old.account.as_ref() == account;
        match self.0.iter().position(is_same) {
            Some(place) if (self.0[place].amount + amount).is_zero() => drop(self.0.remove(place)),
            Some(place) => self.0[place].amount += amount,
            None => self.0.push(Posting { book, amount, account: account.cloned() }),
        }
    }

    pub(crate) fn extend(&mut self, more: &Self) {
        for Posting { book, amount, account } in more.iter() {
            self.add(account.as_ref(), *book, *amount);
        }
    }

    pub(super) fn append(&mut self, more: Self) {
        if self.is_empty() { *self = more } else { self.extend(&more) }
    }

    pub(super) fn rename(&mut self, old: &AccountId, new: &AccountId) {
        self.0
            .iter_mut()
            .flat_map(|posting| &mut posting.account)
            .for_each(|own| own.rename(old, new));
    }

    pub(crate) fn retain(&mut self, keep: impl FnMut(&Posting) -> bool) {
        self.0.retain(keep);
    }

    pub(crate) fn iter(&self) -> std::slice::Iter<'_, Posting> {
        self.0.iter()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn accounts(&self) -> impl Iterator<Item = &AccountId> {
        self.iter().filter_map(|posting| posting.account.as_ref())
    }

    pub(crate) fn sum(&self, counts: impl Fn(Book) -> bool) -> Amount {
        self.iter().filter(|posting| counts(posting.book)).map(|posting| posting.amount).sum()
    }

    /// The sum for one book, in whichever account.
    pub(crate) fn of(&self, book: Book) -> Amount {
        self.sum(|other| other == book)
    }

    pub(crate) fn in_bundles(&self) -> Amount {
        self.sum(|book| matches!(book, Book::Bundle(_)))
    }

    pub(crate) fn in_bonus(&self) -> Amount {
        self.sum(|book| matches!(book, Book::Bonus(_)))
    }

    /// What they take of a payer's balance and of bonus money.
    pub(crate) fn drawn(&self, payer: &AccountId) -> Amount {
        let is_paid = |posting: &&Posting| {
            posting.book == Book::Balance && posting.account.as_ref() == Some(payer)
        };
        self.in_bonus() - self.iter().filter(is_paid).map(|posting| posting.amount).sum()
    }

    /// Adds the organisation's side of a price of `gross`, or `net` after its discount. What the
    /// postings so far leave unpaid of that is written off.
    pub(crate) fn balance(&mut self, gross: Amount, net: Amount) {
        let (paid, bonus) = (-self.of(Book::Balance), self.in_bonus());
        self.add(None, Book::Revenue, gross);
        self.add(None, Book::Discounts, net - gross);
        self.add(None, Book::Bonuses, -bonus);
        self.add(None, Book::WriteOffs, paid + bonus - net);
    }

    /// Up to `wanted` of the books that `counts`, taken from `from` in its order. Gives the rest.
    pub(super) fn draw<'a>(
        &mut self,
        from: impl Iterator<Item = &'a Posting>,
        counts: impl Fn(Book) -> bool,
        mut wanted: Amount,
    ) -> Amount {
        for posting in from.filter(|posting| counts(posting.book)) {
            let part = wanted.min(posting.amount).at_least_zero();
            self.add(posting.account.as_ref(), posting.book, part);
            wanted -= part;
        }
        wanted
    }
}

/// They must be of different books or accounts.
impl FromIterator<Posting> for Postings {
    fn from_iter<I: IntoIterator<Item = Posting>>(postings: I) -> Self {
        Self(postings.into_iter().collect())
    }
}

impl Neg for Postings {
    type Output = Self;
    fn neg(mut self) -> Self {
        self.0.iter_mut().for_each(|posting| posting.amount = -posting.amount);
        self
    }
}
