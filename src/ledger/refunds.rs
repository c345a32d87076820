//! Refunds: finding the debits that a request means, for the core to undo.

use super::catalogs::Pricing;
use super::history;
use super::state::State;
use crate::aggregator::{Holdings, Outcome, Record, Subscriber, refund};
use crate::balance::{Asked, Charge, Source};
use crate::model::{CreditRequest, Refusal, Roamer, Serial, Units};
use crate::store::Result;

fn is_of(record: &Record, debit: Serial) -> bool {
    record.charges.iter().any(|charge| charge.id == debit)
}

/// Whose debit a record is.
fn owner(record: &Record) -> Option<Subscriber> {
    let source = record.charges.first().map(|charge| &charge.source);
    match (source, record.guest.clone().zip(record.account.partner())) {
        (Some(Source::Assertion(assertion)), _) => {
            Some(Subscriber::Bearer(assertion.clone().into()))
        }
        // Format 1 did not keep which assertion had paid.
        (None, _) if record.account.is_visitors() => None,
        (None, Some(_)) if record.payer != record.account => {
            Some(Subscriber::Account(record.account.clone()))
        }
        (_, Some((user, realm))) => Some(Subscriber::Roamer(
            Roamer { realm: realm.into(), identities: vec![user.clone()], user }.into(),
        )),
        _ => Some(Subscriber::Account(record.account.clone())),
    }
}

/// Who gets the refund of `debit`: its owner, unless the request names somebody else.
pub(super) fn subscriber(
    state: &mut State,
    request: &CreditRequest,
    debit: Serial,
    named: Option<Subscriber>,
) -> Result<Option<Subscriber>> {
    let Some(record) = state.base.record(debit)? else { return Ok(named) };
    let is_theirs = named.as_ref().is_some_and(|named| named.account() == record.account)
        && record.guest.as_ref().is_none_or(|user| request.identities.contains(user));
    Ok(owner(&record).filter(|_| request.identities.is_empty() || is_theirs).map(|owner| {
        match (owner, named) {
            (Subscriber::Roamer(owner), Some(Subscriber::Roamer(named))) if is_theirs => {
                Subscriber::Roamer(Roamer { identities: named.identities, ..*owner }.into())
            }
            (owner, _) => owner,
        }
    }))
}

/// Applies a refund to `holdings`, and gives the records that it may have changed.
pub(super) fn apply(
    state: &mut State,
    request: &CreditRequest,
    debit: Option<Serial>,
    holdings: &mut Holdings<'_>,
    pricing: &Pricing,
) -> Result<(Asked<Outcome>, Vec<Record>)> {
    let base = &mut state.base;
    let composed: Vec<_> = holdings
        .composites
        .iter()
        .flat_map(|composite| composite.charges())
        .flat_map(|charge| charge.source.accounts())
        .cloned()
        .collect();
    base.load(&mut holdings.funds.accounts, &composed)?;
    if let Some(debit) = debit {
        let mut records: Vec<_> = base.record(debit)?.into_iter().collect();
        // A service on HTTP refunds only its own debits, and nobody else does.
        if records.iter().any(|record| record.session.space() != request.session.space()) {
            return Ok((Ok(Outcome::bare(request, Some(Refusal::NotRefundable))), Vec::new()));
        }
        records.iter().try_for_each(|record| history::load_payers(base, holdings, record))?;
        // The part of a debit that belonged to a composite is in the composite's later record.
        let mut later = history::latest(
            base,
            holdings,
            |_| true,
            |record, charge| record.id.max(charge.id) < debit,
        )?;
        later.retain(|record| record.id != debit && is_of(record, debit));
        records.extend(later);
        return Ok((
            Ok(refund::named(request, debit, &mut records, holdings, base.context(pricing))),
            records,
        ));
    }
    if base.policy.named_refunds_only || matches!(holdings.subscriber, Subscriber::Bearer(_)) {
        return Ok((Ok(Outcome::bare(request, Some(Refusal::NotRefundable))), Vec::new()));
    }
    let mut wanted = refund::wanted(request, holdings, base.context(pricing));
    let keys: Vec<_> = wanted.iter().map(|(key, ..)| key.clone()).collect();
    let enough = |_: &Record, charge: &Charge| {
        let (key, mut found) = (charge.purpose.debit_key(), charge.refundable());
        for (_, _, left) in
            wanted.iter_mut().filter(|(own, unit, _)| (own, *unit) == (&key, charge.purpose.unit))
        {
            (*left, found) = (*left - found, found - *left);
        }
        wanted.iter().all(|(.., left)| *left == Units::ZERO)
    };
    let mut records =
        history::latest(base, holdings, |key| keys.iter().any(|own| own == key), enough)?;
    Ok((refund::unnamed(request, &mut records, holdings, base.context(pricing)), records))
}
