//! A refund that a partner has made to a subscriber of ours.

use super::claim::{Refunded, is_near};
use super::context::Context;
use super::debits::{Debits, of_composites};
use super::holdings::Holdings;
use super::record::{Ending, Record, RecordLine};
use super::refund::Refund;
use super::session::Session;
use super::standing::Standing;
use crate::balance::{Charge, Funds, Line, Purpose, Source};
use crate::model::{Amount, Cost, Unit, Units};
use crate::rating::by_formula;

impl Refunded {
    /// How many units of `charge` it would undo. A charge of a bare total counts in money.
    pub(crate) fn units_of(&self, charge: &Charge) -> Units {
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

/// What up to `units` of a charge have cost. That is `theirs`, the partner's price, if the charge
/// was paid as the partner has it.
fn price_in(charge: &Charge, units: Units, theirs: Cost) -> Cost {
    let left = charge.left();
    let fits = charge.purpose.unit != Unit::Money
        && theirs.bundled <= left.bundled
        && theirs.used - theirs.bundled <= left.used - left.bundled;
    match units {
        _ if units >= left.used => left,
        _ if fits && units == theirs.used => theirs,
        _ => charge.price_of(units, by_formula),
    }
}

/// Undoes the charges that a partner has refunded, and credits what passes them. Gives the sum.
pub(super) fn give_back(
    parts: &[Refunded],
    session: &Session,
    kept: &mut Debits,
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
    for part in parts {
        let (mut wanted, mut done, mut rest) = (Units::ONE, Units::ZERO, part.cost);
        for mut debit in kept.latest(of_composites(&mut holdings.composites), &holdings.funds) {
            if let units @ Units(1..) = part.units_of(debit.charge) {
                let price = price_in(debit.charge, units - done, rest);
                (wanted, rest) = (units, rest - price);
                done += refund.undo_at(&mut debit, price, &mut holdings.funds);
            }
        }
        if done < wanted {
            let Holdings { funds, composites, .. } = holdings;
            let service = &part.purpose.service.id;
            let source =
                Standing::find(service, None, &session.conditions, composites, context.prices)
                    .map_or_else(|| funds.usual.clone(), |own| own.source(composites, funds));
            credit((part, source), (wanted - done, wanted), &mut refund, funds);
        }
    }
    refund.finish(kept, holdings);
    parts.iter().map(|part| part.cost.list).sum()
}

/// Credits a share of `part` to the source that would pay for it now, less its discount.
fn credit(
    (part, source): (&Refunded, Source),
    (share, whole): (Units, Units),
    refund: &mut Refund,
    funds: &mut Funds<'_>,
) {
    let line = [Line::new(source, part.purpose.clone())];
    let used = Units::of_amount(part.cost.used.as_amount().share(share.0, whole.0));
    let refilled = funds.refill(&line[0], used);
    let in_bundles = Units::of_amount(-refilled.in_bundles());
    let by_share = || {
        let price = part.cost.list.share(share.0, whole.0);
        Cost::money(price.share((used - in_bundles).0, used.0.max(1)))
    };
    let ladder = part.ladder.as_ref().filter(|_| in_bundles < used);
    let saved = ladder.and_then(|ladder| ladder.last(in_bundles, by_formula));
    let Cost { gross, net, .. } = saved.map_or_else(by_share, |saved| part.cost - saved);
    let due = funds.discount(&line, 0).unwrap_or_default().off(gross);
    let net = if is_near(net, due) { net } else { due };
    let Purpose { service, unit, visited, .. } = &part.purpose;
    let explained = RecordLine::blank(
        &service.id,
        visited.as_deref().unwrap_or_default(),
        &service.id,
        *unit,
        used,
    );
    let cost = Cost { used, net, ..Cost::money(gross) };
    refund.credit(&line[0], explained, (cost, None), refilled, funds);
}
