//! A payment assertion as a source: its amount, on no terms, for one session or event.

use super::{FundingSource, Means, View};
use crate::balance::accounts::{Accounts, Overuse};
use crate::balance::home::Asked;
use crate::balance::line::{Line, Source};
use crate::balance::posting::{Book, Postings};
use crate::model::{Amount, Cost, Refusal};

pub(super) struct AssertionSource;

/// What is neither spent nor held of it.
fn left(lines: &[Line], id: usize) -> Amount {
    let source = &lines[id].source;
    let Source::Assertion(assertion) = source else { return Amount::ZERO };
    let own = lines.iter().filter(|line| line.source == *source);
    (assertion.amount - own.map(|line| line.paid + line.reserved()).sum()).at_least_zero()
}

impl FundingSource for AssertionSource {
    /// Its bearer is a stranger each time.
    fn has_tiers(&self) -> bool {
        false
    }

    fn means(&self, View { lines, .. }: View<'_>, id: usize) -> Asked<Result<Means, Refusal>> {
        Ok(Ok(Means::of(left(lines, id) + lines[id].reserved())))
    }

    fn shares(&self, _: &Accounts<'_>, line: &Line, cost: Cost, _: &Postings) -> Postings {
        let mut shares = Postings::default();
        shares.add(Some(line.source.payer()), Book::Balance, cost.net);
        shares
    }

    fn most_charged(
        &self,
        View { accounts, lines, .. }: View<'_>,
        id: usize,
        _: bool,
    ) -> Option<Amount> {
        (accounts.overuse == Overuse::WriteOff).then(|| left(lines, id))
    }
}
