//! Refunds: finding the debits that a request means, for the core to undo.

use super::base::Base;
use super::catalogs::Pricing;
use super::history;
use super::index::Marks;
use super::state::State;
use crate::aggregator::refund::{Kinship, Wanted};
use crate::aggregator::{Debits, Holdings, Outcome, Record, Session, Subscriber, refund};
use crate::balance::{Asked, Charge, Home, Purpose, Source};
use crate::model::{CreditRequest, Refusal, Roamer, Serial, Units};
use crate::store::Result;

fn may_have(record: &Record, debit: Serial) -> bool {
    record.charges.iter().any(|charge| charge.id == debit || charge.may_have_folded(debit))
}

/// The latest debit under a Session-Id that has something to give back in a rating group that `is_named`.
pub(super) fn latest(
    base: &mut Base,
    session: &Session,
    is_named: impl Fn(Option<u32>) -> bool,
) -> Result<Option<Serial>> {
    let fits = |charge: &Charge| {
        !charge.refundable().is_zero() && (is_named(charge.rating_group) || is_named(None))
    };
    for debit in session.answers.debits() {
        if base.record(debit)?.is_none_or(|record| record.charges.iter().any(fits)) {
            return Ok(Some(debit));
        }
    }
    Ok(None)
}

/// The debit that a refund names or, under the Session-Id of debits, the latest that fits it.
pub(super) fn debit(
    base: &mut Base,
    request: &CreditRequest,
    session: &Session,
) -> Result<Option<Serial>> {
    if request.refund.debit.is_some() {
        return Ok(request.refund.debit);
    }
    let is_named = |group| request.services.iter().any(|own| own.key.rating_group == group);
    let found = latest(base, session, is_named)?;
    // The one that is meant may be among those that the session has forgotten, so none is found.
    let last = session.answers.debit.map(|own| match session.answers.may_have_forgotten_debits() {
        true => Serial::default(),
        false => own,
    });
    Ok(found.or(last))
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

fn is_met(wanted: &[Wanted]) -> bool {
    wanted.iter().all(|wanted| wanted.units.is_zero())
}

/// Takes what a charge can give back off what is `wanted`, and says whether that is all.
fn count(wanted: &mut [Wanted], charge: &Charge, kinship: Kinship) -> bool {
    let mut found = [charge.refundable(), Units::of_amount(charge.left().net)];
    for wanted in wanted.iter_mut().filter(|wanted| wanted.is_for(charge, kinship)) {
        let found = &mut found[usize::from(wanted.is_price_of(charge))];
        (wanted.units, *found) = (wanted.units - *found, *found - wanted.units);
    }
    is_met(wanted)
}

/// Applies a refund to `holdings`, and to the `debits` that it finds.
pub(super) fn apply(
    state: &mut State,
    request: &CreditRequest,
    debit: Option<Serial>,
    holdings: &mut Holdings<'_>,
    debits: &mut Debits,
    pricing: &Pricing,
) -> Result<Asked<Outcome>> {
    let base = &mut state.base;
    let composed: Vec<_> = holdings
        .composites
        .iter()
        .flat_map(|composite| composite.charges())
        .flat_map(Charge::accounts)
        .cloned()
        .collect();
    base.load(&mut holdings.funds.accounts, &composed)?;
    if let Some(debit) = debit {
        let records: Vec<_> = base.record(debit)?.into_iter().collect();
        // A service on HTTP refunds only its own debits, and nobody else does.
        if records.iter().any(|record| record.session.space() != request.session.space()) {
            return Ok(Ok(Outcome::bare(request, Some(Refusal::NotRefundable))));
        }
        records.iter().try_for_each(|record| history::load_payers(base, holdings, record))?;
        // The part of a debit that belonged to a composite is in the composite's later record.
        let (mut later, has_given_up) = history::latest(
            base,
            holdings,
            |_| true,
            |record, charge| record.id.max(charge.id) < debit,
        )?;
        later.retain(|record| record.id != debit && may_have(record, debit));
        debits.are_incomplete = has_given_up && later.is_empty();
        debits.records = records.into_iter().chain(later).collect();
        return Ok(Ok(refund::named(request, debit, debits, holdings, base.context(pricing))));
    }
    if base.policy.named_refunds_only || holdings.subscriber.is_bearer() {
        return Ok(Ok(Outcome::bare(request, Some(Refusal::NotRefundable))));
    }
    let mut wanted = refund::wanted(request, holdings, base.context(pricing));
    let keys: Vec<_> = wanted.iter().map(|wanted| wanted.key.clone()).collect();
    let mut records: Vec<Record> = Vec::new();
    for kinship in Kinship::ALL {
        let is_searched =
            |key: &str| keys.iter().any(|own| own == key) == (kinship == Kinship::Service);
        if !is_met(&wanted) {
            let (found, has_given_up) =
                history::latest(base, holdings, is_searched, |_, charge| {
                    count(&mut wanted, charge, kinship)
                })?;
            debits.are_incomplete |= has_given_up;
            records.retain(|old| found.iter().all(|new| new.id != old.id));
            records.extend(found);
        }
        if !is_met(&wanted) && kinship == Kinship::Service {
            let is_wanted = |charge: &Charge| is_searched(&charge.purpose.debit_key());
            records.extend(history::of_format1(base, holdings, is_wanted, |charge| {
                count(&mut wanted, charge, kinship)
            })?);
        }
    }

    debits.records = records;
    let (id, is_wanted) =
        (holdings.subscriber.id(), |purpose: &Purpose| keys.contains(&purpose.debit_key().into()));
    let marks: Vec<_> = (wanted.iter())
        .flat_map(|own| {
            own.rating_group.map(Marks::of).into_iter().chain([Marks::of(&*own.service)])
        })
        .collect();
    let open =
        state.sessions.index.of_subscriber(&id, &marks).filter_map(|id| state.sessions.running(id));
    // A home cannot undo usage that it has not heard of.
    let (open, untold): (Vec<_>, Vec<_>) = open.partition(|session| {
        Home::lines_among(&session.lines).all(|(_, line)| line.total.used.is_zero())
            || state.links.is_told(&session.id)
    });
    state.add_open(open, debits, holdings)?;
    let mut untold = untold.iter().flat_map(|session| &session.lines);
    let is_untold = untold.any(|line| !line.total.used.is_zero() && is_wanted(&line.purpose));

    debits.are_incomplete |= holdings.funds.accounts.get(&id).may_have_forgotten_charges();
    let may_credit = !(request.refund.forbids_credit || is_untold);
    Ok(refund::unnamed(request, may_credit, debits, holdings, state.base.context(pricing)))
}
