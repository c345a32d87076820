//! An operator's changes to a charge that is recorded: a refund, a new price, and erasure.
//!
//! Each gives the postings that another record is to have. The charge then stands for what is left,
//! so that all refunds together never pass it.

use super::charge::Amended;
use super::{Book, Charge, Postings, Source};
use crate::model::{AccountId, Amount, Cost, Ladder, Units};

/// `amount` times `part` over `whole`, if that is less than `amount`.
fn scaled(amount: Amount, part: Amount, whole: Amount) -> Amount {
    amount.share(Units::of_amount(part).0, Units::of_amount(whole).0)
}

/// Before and after the discount.
fn prices(postings: &Postings) -> (Amount, Amount) {
    (postings.of(Book::Revenue), postings.of(Book::Revenue) + postings.of(Book::Discounts))
}

impl Charge {
    /// What its own record has posted.
    pub(crate) fn as_recorded(&self) -> Postings {
        let mut postings = self.postings.clone();
        self.amended.iter().for_each(|own| postings.extend(&-own.postings.clone()));
        postings
    }

    /// The postings that no refund has undone.
    pub(crate) fn standing(&self) -> Postings {
        let mut postings = self.postings.clone();
        postings.extend(&-self.part(self.refunded));
        postings
    }

    /// Its latest price and its rebate, for the units that clients have not refunded. Those went back at the average.
    fn terms_left(&self) -> (Option<Amount>, Option<(Amount, Amount)>) {
        let left = |own: Amount| own.share(self.refundable().0, self.used.0);
        let Amended { rated, rebate, .. } = self.amended.as_deref().cloned().unwrap_or_default();
        if self.refunded.used.is_zero() {
            (rated, rebate)
        } else {
            (rated.map(left), rebate.map(|(price, rebate)| (left(price), left(rebate))))
        }
    }

    /// Takes up postings that another record has.
    pub(crate) fn amend(&mut self, more: &Postings) {
        let terms = self.terms_left();
        let (mut change, refunded) =
            (-self.part(self.refunded), std::mem::take(&mut self.refunded).used);
        change.extend(more);
        self.postings.extend(&change);
        let amended = self.amended.get_or_insert_default();
        amended.postings.extend(&change);
        (amended.rated, amended.rebate) = terms;
        self.history.iter_mut().for_each(|own| own.shorten(refunded));
        (self.used, self.ladder) = (self.used - refunded, None);
    }

    /// Undoes all that is left of it.
    pub(crate) fn refund_all(&mut self) -> Postings {
        let postings = -self.standing();
        self.amend(&postings);
        (self.used, self.history) = (Units::ZERO, None);
        postings
    }

    /// Gives back up to `most` of the money that has paid it. Its usage stays counted.
    pub(crate) fn refund_money(&mut self, most: Amount) -> Postings {
        let (left, amount) = (self.standing(), most.min(self.drawn()));
        let ((gross, net), mut back) = (prices(&left), left.last_money(amount));
        back.balance(scaled(gross, amount, net), amount);
        let postings = -back;
        self.amend(&postings);
        let Amended { rated, rebate, .. } = &mut **self.amended.get_or_insert_default();
        let price = rated.or(rebate.map(|(price, _)| price)).unwrap_or(net);
        *rebate = Some((price, price - net + amount));
        postings
    }

    /// The postings by which what is left of it would come to `cost`, or none if it does already.
    /// Money that was refunded counts towards a fall of the price, and stays refunded if that rises.
    pub(crate) fn correction(&self, cost: Cost) -> Option<Postings> {
        let left = self.standing();
        let (gross, net) = prices(&left);
        let due = match self.terms_left().1 {
            Some((price, rebate)) if cost.net > price => cost.net - rebate,
            Some((price, rebate)) => cost.net.min(price - rebate),
            None => cost.net,
        };
        let (fall, written_off) = (net - due, -left.of(Book::WriteOffs));
        let mut back = left.last_money((fall - written_off).at_least_zero());
        if fall < Amount::ZERO && written_off.is_zero() {
            back.add(Some(self.source.payer()), Book::Balance, -fall);
            for own in left.iter().rev().filter(|own| own.book.is_same_limit(own.book)) {
                if back.sum(|book| book.is_same_limit(own.book)).is_zero() {
                    back.add(own.account.as_ref(), own.book, fall);
                }
            }
        }
        // Under a discount of 100% only the revenue and the discount change.
        let is_waived = net.is_zero() && cost.net.is_zero();
        let earned = if is_waived { cost.gross } else { scaled(cost.gross, due, cost.net) };
        back.balance(gross - earned, fall);
        (!fall.is_zero() || (is_waived && gross != earned)).then(|| -back)
    }

    /// Takes up a [`Charge::correction`] to the net `price`, which has risen by `ladder`.
    pub(crate) fn correct(&mut self, postings: &Postings, price: Amount, ladder: Option<Ladder>) {
        self.amend(postings);
        self.amended.get_or_insert_default().rated = Some(price);
        self.ladder = ladder.filter(|_| prices(&self.postings).1 == price);
    }

    /// Forgets whom it was for, and so can no longer be re-rated.
    pub(crate) fn erase(&mut self) {
        (self.purpose.called, self.history, self.reference, self.session) =
            (None, None, None, None);
        self.wholesale.iter_mut().for_each(|own| own.erase());
    }

    pub(crate) fn rename(&mut self, old: &AccountId, new: &AccountId) {
        match &mut self.source {
            Source::Account { subscriber, payer } => {
                [subscriber, payer].into_iter().for_each(|own| own.rename(old, new))
            }
            Source::Sponsor(id) => id.rename(old, new),
            Source::Assertion(assertion) => assertion.issuer.rename(old, new),
            Source::Partner { .. } => {}
        }
        self.postings.rename(old, new);
        self.amended.iter_mut().for_each(|own| own.postings.rename(old, new));
        self.wholesale.iter_mut().for_each(|own| own.rename(old, new));
    }
}
