//! What is charged without a session: fees, and a bundle's price.

use super::bill::Bill;
use super::context::Context;
use super::holdings::Holdings;
use super::record::{Ending, ONE_OFF, Record, RecordLine};
use crate::balance::{
    Bundle, BundleOffer, Charge, Line, Overuse, Purpose, Sale, Scope, ServiceName, Source,
};
use crate::model::{Amount, Cost, Serial, SessionId, Time, Unit, Units, limits};

/// Why a bundle was not given.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Unsold {
    NoCredit,
    TooMany,
}

pub(super) fn line_for(what: &str, source: Source) -> Line {
    Line::new(source, Purpose::money(ServiceName::new(what, None), Scope::Fee))
}

/// Books a fee whatever the funds, and gives its record's id. One that is negative is given back.
pub(super) fn book(
    line: Line,
    (reason, amount): (String, Amount),
    span: (Time, Time),
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Option<Serial> {
    if amount.is_zero() {
        return None;
    }
    let (mut lines, funds) = ([line], &mut holdings.funds);
    let (postings, ending) = if amount < Amount::ZERO {
        (funds.credit(&lines[0], Cost::money(-amount)), Ending::Refund)
    } else {
        let overuse = std::mem::replace(&mut funds.accounts.overuse, Overuse::Charge);
        funds.charge(&mut lines, 0, Cost::money(amount));
        funds.accounts.overuse = overuse;
        (std::mem::take(&mut lines[0].postings), Ending::Fee)
    };
    let ([Line { source, purpose, .. }], id) = (lines, context.serial());
    let what = &purpose.service.id;
    let mut explained =
        RecordLine::blank(what, &context.prices.realm, what, Unit::Event, Units::ONE);
    explained.rated.add(reason, amount);
    let parties = (&holdings.subscriber, source.payer());
    let mut record = Record::new(id, SessionId::of_record(id), parties, ending, span);
    let charges = vec![Charge::fixed(id, source, purpose, postings)];
    Bill { lines: vec![explained], charges, overdrawn: false }.enter(&mut record);
    holdings.records.push(record);
    Some(id)
}

/// What plans' fees hold is there for other such fees, but not for a sale.
fn can_pay(amount: Amount, holdings: &Holdings<'_>) -> bool {
    holdings.funds.accounts.get(holdings.funds.usual.payer()).available().at_least_zero() >= amount
}

/// Books a one-off fee, and gives its record. It needs funds unless the subscriber or the payer is
/// on a postpaid plan.
pub(crate) fn charge_fee(
    fee: (String, Amount),
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Option<Record> {
    let funds = &holdings.funds;
    let plans =
        funds.usual.accounts().map(|id| context.offers.plan(funds.accounts.get(id).paid_plan()?));
    if !plans.iter().flatten().any(|plan| plan.terms.is_postpaid) && !can_pay(fee.1, holdings) {
        return None;
    }
    book(line_for(ONE_OFF, funds.local()), fee, (context.now, context.now), holdings, context);
    holdings.records.last().cloned()
}

/// Gives the subscriber a bundle for its price.
pub(crate) fn sell(
    offer: &BundleOffer,
    expires: Option<Time>,
    holdings: &mut Holdings<'_>,
    context: Context<'_>,
) -> Result<Bundle, Unsold> {
    let (line, now) = (line_for(&offer.id, holdings.funds.local()), context.now);
    if !can_pay(offer.price, holdings) {
        return Err(Unsold::NoCredit);
    }
    let expires = expires
        .or(offer.validity.map(|validity| context.prices.calendar.zone.after(now, validity, 1)));
    let buyer = holdings.funds.subscriber();
    if buyer.live_bundles(now) >= limits::BUNDLES_SOLD
        && buyer.same_bundle(offer, expires).is_none()
    {
        return Err(Unsold::TooMany);
    }
    let reason = format!("the bundle {}", offer.id);
    let record = book(line, (reason, offer.price), (now, now), holdings, context);
    let bundle = holdings.funds.subscriber().add_bundle(offer, (offer.size, expires), now);
    bundle.sale = Some(Sale { size: offer.size, time: now, record });
    Ok(bundle.clone())
}
