//! Records of amounts that are priced already: a token call's, and our share of what a partner has sold.

use super::bill::Bill;
use super::claim::Claim;
use super::context::Context;
use super::holdings::Holdings;
use super::record::{Ending, Record, RecordLine};
use crate::balance::{Charge, Funds, Line, Overuse, Purpose, Scope, ServiceName};
use crate::model::{Amount, Cost, Unit, Units};
use crate::rating;

/// Charges a line to the usual source, whatever its funds, or credits one that is negative.
pub(super) fn charge(rated: rating::Line, record: &mut Record, funds: &mut Funds<'_>) {
    let purpose = Purpose::money(ServiceName::new(&rated.service, None), Scope::Estimate);
    let mut lines = [Line::new(funds.usual.clone(), purpose.clone())];
    funds.accounts.overuse = Overuse::Charge;
    let postings = if rated.amount < Amount::ZERO {
        funds.credit(&lines[0], Cost::money(-rated.amount))
    } else {
        funds.charge(&mut lines, 0, Cost::money(rated.amount));
        std::mem::take(&mut lines[0].postings)
    };
    let charges = vec![Charge::fixed(record.id, funds.usual.clone(), purpose, postings)];
    Bill { lines: vec![RecordLine::new(rated)], charges, overdrawn: false }.enter(record);
}

/// Charges a partner, whose `holdings` these are, the `amount` that it says we have earned.
pub(crate) fn take_share(
    claim: &Claim,
    amount: Amount,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) {
    let itemised = claim.itemised.as_ref();
    let (asked, about) =
        (itemised.and_then(|own| own.lines.first()), itemised.and_then(|own| own.about.as_ref()));
    let (unit, used) = asked.map_or((Unit::Money, Units::of_amount(amount.max(-amount))), |own| {
        (own.purpose.unit, own.total.used)
    });
    let service = &claim.service.id;
    let mut rated = RecordLine::blank(service, &context.prices.realm, service, unit, used).rated;
    let priced = asked.and_then(|own| own.priced.as_ref()).filter(|own| own.adds_up_to(amount));
    let details = priced.map(|own| own.details.clone());
    for (reason, part) in
        details.unwrap_or_else(|| vec![(format!("our share, from {}", claim.realm), amount)])
    {
        rated.add(reason, part);
    }
    let ending = if amount < Amount::ZERO { Ending::Refund } else { Ending::Terminated };
    let parties = (&holdings.subscriber, holdings.funds.usual.payer());
    let span = about.map_or((context.now, context.now), |own| own.span);
    let mut record = Record::new(context.serial(), claim.id.clone(), parties, ending, span);
    record.called = asked.and_then(|own| own.purpose.called.clone());
    charge(rated, &mut record, &mut holdings.funds);
    holdings.records.push(record);
}
