//! A refund that a partner has made to a subscriber of ours.

use super::claim::{Refunded, is_near};
use super::context::Context;
use super::holdings::Holdings;
use super::record::{Ending, Record, RecordLine};
use super::refund::{self, Debit, Refund};
use super::session::Session;
use crate::balance::{Funds, Line, Purpose};
use crate::model::{Amount, Cost, Unit, Units};

impl Refunded {
    /// How many units of `charge` it would undo. A charge of a bare total counts in money.
    pub(crate) fn units_of(&self, charge: &crate::balance::Charge) -> Units {
        let is_bare = charge.purpose.unit == Unit::Money;
        let fits = match (&self.reference, &charge.reference) {
            _ if self.is_credit || charge.purpose.visited != self.purpose.visited => false,
            (Some(ours), Some(theirs)) => ours.0 == theirs.0 && (is_bare || ours.1 == theirs.1),
            (ours, _) => {
                ours.is_none() && is_bare && charge.purpose.service.id == self.purpose.service.id
            }
        };
        match (fits, is_bare) {
            (false, _) => Units::ZERO,
            (true, true) => Units::of_amount(self.cost.list),
            (true, false) => self.cost.used,
        }
    }
}

/// Undoes the charges that a partner has refunded, and credits what passes them. Gives the sum.
pub(super) fn give_back(
    parts: &[Refunded],
    session: &Session,
    records: &mut [Record],
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Amount {
    let (parties, now) = ((&holdings.subscriber, holdings.funds.usual.payer()), context.now);
    let mut refund = Refund::new(Record::new(
        context.serial(),
        session.id.clone(),
        parties,
        Ending::Refund,
        (now, now),
    ));
    let before: Vec<_> = records.iter().map(refund::refundable).collect();
    for part in parts {
        let (mut wanted, mut done) = (Units::ONE, Units::ZERO);
        for mut debit in refund::debits(records, &mut [], &holdings.funds) {
            let Debit { charge, .. } = &debit;
            if let units @ Units(1..) = part.units_of(charge) {
                wanted = units;
                done += refund.undo(&mut debit, units - done, &mut holdings.funds);
            }
        }
        if done < wanted {
            credit(part, (wanted - done, wanted), &mut refund, &mut holdings.funds);
        }
    }
    refund.finish(records, &before, holdings);
    parts.iter().map(|part| part.cost.list).sum()
}

/// Credits a share of `part`, less the subscriber's discount.
fn credit(
    part: &Refunded,
    (share, whole): (Units, Units),
    refund: &mut Refund,
    funds: &mut Funds<'_>,
) {
    let line = [Line::new(funds.usual.clone(), part.purpose.clone())];
    let used = Units::of_amount(part.cost.used.as_amount().share(share.0, whole.0));
    let refilled = funds.refill(&line[0], used);
    let priced = used - Units::of_amount(-refilled.in_bundles());
    let gross = part.cost.gross.share(share.0, whole.0).share(priced.0, used.0.max(1));
    let discount = funds.discount(&line, 0).unwrap_or_default();
    let net = Some(part.cost.net)
        .filter(|net| is_near(*net, discount.off(gross)))
        .unwrap_or(discount.off(gross));
    let Purpose { service, unit, visited, .. } = &part.purpose;
    let explained = RecordLine::blank(
        &service.id,
        visited.as_deref().unwrap_or_default(),
        &service.id,
        *unit,
        used,
    );
    refund.credit(&line[0], explained, Cost { used, net, ..Cost::money(gross) }, refilled, funds);
}
