//! An operator's refund of a record, and the record that any change to another gets.

use super::bill::Bill;
use super::context::Context;
use super::holdings::Holdings;
use super::record::{Ending, Record, RecordLine};
use super::refund::explain_return;
use crate::balance::{Book, Charge, Funds, Postings, Purpose, Source};
use crate::model::{Amount, Units};
use crate::rating::Detail;

/// The record of a change, as it grows.
pub(super) struct Amendment(pub(super) Record);

/// What one charge of a record gives back, or is charged in addition.
pub(super) struct Change {
    pub(super) postings: Postings,
    pub(super) used: Units,
    pub(super) is_wholesale: bool,
    /// These stand before `reason`, which gets the rest of the amount.
    pub(super) details: Vec<Detail>,
    pub(super) reason: String,
}

impl Amendment {
    pub(super) fn new(
        of: &Record,
        ending: Ending,
        reason: Option<&str>,
        holdings: &Holdings<'_>,
        context: Context<'_>,
    ) -> Self {
        let (parties, span) = ((&holdings.subscriber, &of.payer), (context.now, context.now));
        let new = Record::new(context.serial(), of.session.clone(), parties, ending, span);
        Self(Record {
            called: of.called.clone(),
            trunk_group: of.trunk_group.clone(),
            reason: reason.map(Box::from),
            ..new
        })
    }

    /// Posts a change to `charge`, which `lines` explain.
    pub(super) fn post(
        &mut self,
        (charge, lines): (&Charge, &[RecordLine]),
        change: Change,
        funds: &mut Funds<'_>,
    ) {
        let (Change { postings, used, is_wholesale, details, reason }, purpose) =
            (change, &charge.purpose);
        funds.accounts.post(&postings);
        let like = lines
            .iter()
            .find(|own| own.rated.service == purpose.service.id && own.wholesale == is_wholesale);
        let (provider, tariff) =
            like.map_or(("", ""), |line| (&line.rated.provider, &line.rated.tariff));
        let mut line = RecordLine::blank(&purpose.service.id, provider, tariff, purpose.unit, used);
        (line.rating_group, line.wholesale) = (charge.rating_group, is_wholesale);
        details.into_iter().for_each(|own| line.rated.add(own.reason, own.amount));
        // A visited network keeps what it has earned.
        let provider =
            purpose.provider.clone().filter(|_| purpose.visited.is_none() && !is_wholesale);
        let new = Charge::fixed(
            self.0.id,
            charge.source.clone(),
            Purpose { provider, ..purpose.clone() },
            postings,
        );
        let lines = vec![explain_return(line, &reason, &new, funds)];
        Bill { lines, charges: vec![new], overdrawn: false }.enter(&mut self.0);
    }
}

/// Why a record is not refunded.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Unrefunded {
    NothingLeft,
    /// Only so much is.
    TooMuch(Amount),
}

impl Record {
    /// Whether the operator may change what it has charged.
    pub(crate) fn is_ours_to_amend(&self) -> bool {
        self.account.partner().is_none()
            && !matches!(self.ending, Ending::Refund | Ending::Correction)
    }

    /// The money, bonus money included, that a refund could still give back.
    pub(crate) fn refundable(&self) -> Amount {
        match self.is_ours_to_amend() {
            true if self.is_format1() && self.charges.is_empty() && self.refunded_by.is_none() => {
                self.amount
            }
            true => self.charges.iter().map(|own| own.drawn().at_least_zero()).sum(),
            false => Amount::ZERO,
        }
    }

    /// Whether a refund could still give back units of a bundle.
    pub(crate) fn has_bundled_units(&self) -> bool {
        self.is_ours_to_amend()
            && self.charges.iter().any(|own| !own.standing().in_bundles().is_zero())
    }
}

/// Gives back so much money of a record or, without an `amount`, all that is left of it. The
/// subscriber's own part goes first, and a reseller gets the same share of what it has paid.
pub(crate) fn refund_record(
    record: &mut Record,
    (amount, reason): (Option<Amount>, &str),
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Result<Record, Unrefunded> {
    record.adopt_format1(&holdings.funds);
    let (left, has_units) = (record.refundable(), record.has_bundled_units());
    let is_undone =
        record.charges.iter().flat_map(Charge::with_wholesale).all(|own| own.standing().is_empty());
    if is_undone {
        return Err(Unrefunded::NothingLeft);
    } else if amount.is_some_and(|amount| amount > left) {
        return Err(Unrefunded::TooMuch(left));
    }
    let mut wanted = amount.filter(|amount| *amount < left || has_units);
    let mut refund = Amendment::new(record, Ending::Refund, Some(reason), holdings, context);
    let mut charges: Vec<_> = record.charges.iter_mut().rev().collect();
    charges.sort_by_key(|own| matches!(own.source, Source::Sponsor(_)));
    for charge in charges {
        let paid = charge.drawn().at_least_zero();
        let part = wanted.map(|wanted| wanted.min(paid));
        wanted = wanted.map(|wanted| (wanted - paid).at_least_zero());
        let mut give = |own: &mut Charge, is_wholesale| {
            let (used, postings, reason) = match part {
                Some(part) if part.is_zero() => return,
                Some(part) => {
                    let share =
                        own.drawn().share(Units::of_amount(part).0, Units::of_amount(paid).0);
                    (
                        Units::ZERO,
                        own.refund_money(if is_wholesale { share } else { part }),
                        "refund of a part",
                    )
                }
                None => (own.refundable(), own.refund_all(), "refund"),
            };
            if !postings.is_empty() {
                let change = Change {
                    postings,
                    used,
                    is_wholesale,
                    details: Vec::new(),
                    reason: reason.into(),
                };
                refund.post((own, &record.lines), change, &mut holdings.funds);
            }
        };
        give(charge, false);
        charge.wholesale.iter_mut().for_each(|own| give(own, true));
    }
    debug_assert!(refund.0.postings().sum(Book::is_money).is_zero());
    (refund.0.refund_of, record.refunded_by) = (Some(record.id), Some(refund.0.id));
    holdings.records.push(refund.0.clone());
    Ok(refund.0)
}
