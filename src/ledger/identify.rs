//! The first step: whose request it is, and which catalog prices it.

use super::state::State;
use super::{error, holders};
use crate::aggregator::{self, Composite, Session, Subscriber};
use crate::model::{
    CreditRequest, Identity, IdentityKind, Refusal, RequestKind, Reserved, Roamer, Time,
};
use crate::store::Result;

/// An account of ours goes before a partner's user.
pub(super) fn named(state: &mut State, identities: &[Identity]) -> Result<Option<Subscriber>> {
    if let Some(account) = state.base.account_named(identities)? {
        return Ok(Some(Subscriber::Account(account)));
    }
    roamer(state, identities)
}

fn roamer(state: &mut State, identities: &[Identity]) -> Result<Option<Subscriber>> {
    let Some(realm) =
        identities.iter().find_map(|user| state.partners.home_of(user)).map(String::from)
    else {
        return Ok(None);
    };
    // Requests name a roamer by any of several identities, and in any order. Tiers, debits and
    // composites stay under the one that has them already, and are otherwise kept by the number.
    let mut best = None;
    for user in identities {
        if state.partners.home_of(user) == Some(&realm) {
            let roamer =
                Roamer { realm: realm.clone(), user: user.clone(), identities: identities.into() };
            let is_composed = state.composites.running_of(&roamer.id()).next().is_some();
            let is_known = identities.len() > 1 && state.base.account(&roamer.id())?.is_some();
            let rank = (is_composed, is_known, user.parts().0 == IdentityKind::E164);
            if best.as_ref().is_none_or(|(other, _)| rank > *other) {
                best = Some((rank, roamer));
            }
        }
    }
    Ok(best.map(|(_, roamer)| Subscriber::Roamer(roamer.into())))
}

/// A session stays with the subscriber that it began with; an event says whose it is.
pub(super) fn subscriber(
    state: &mut State,
    (request, arrived): (&CreditRequest, Time),
    session: &Session,
) -> error::Result<std::result::Result<Option<Subscriber>, Refusal>> {
    let is_new = matches!(request.kind, RequestKind::Event(_)) || !session.has_begun();
    Ok(match (&request.assertion, &session.subscriber) {
        (_, known) if !is_new => Ok(known.clone()),
        // One session has one payment, and an event in an open session would be a second.
        (Some(_), _) if session.is_open() => Err(Refusal::PaymentRefused),
        (Some(id), _) if request.issuer.is_some() => {
            let (realm, user) = (
                request.issuer.as_deref().unwrap_or_default(),
                Reserved::Bearer(id.clone()).identity(),
            );
            Ok(Some(Subscriber::Roamer(
                Roamer { realm: realm.into(), user, identities: Vec::new() }.into(),
            )))
        }
        (Some(id), _) => {
            let assertion = state.payments.assertion(&state.base, id);
            assertion
                .map(|assertion| Some(Subscriber::Bearer(assertion.into())))
                .ok_or(Refusal::PaymentRefused)
        }
        // A partner's requests are never passed on.
        _ if request.conditions.partner.is_some() && !request.identities.is_empty() => {
            Ok(state.base.account_named(&request.identities)?.map(Subscriber::Account))
        }
        _ if request.offline && !request.identities.is_empty() => {
            match holders::at(&mut state.base, &request.identities, request.began(arrived))? {
                Some(id) => holders::check_here(&mut state.base, &id)
                    .map(|()| Ok(Some(Subscriber::Account(id))))?,
                None => Ok(roamer(state, &request.identities)?),
            }
        }
        _ if !request.identities.is_empty() => Ok(named(state, &request.identities)?),
        (_, Some(known)) if known.is_bearer() && request.kind == RequestKind::Termination => {
            Ok(None)
        }
        (_, Some(known)) if known.is_bearer() => Err(Refusal::PaymentRefused),
        (_, known) => Ok(known.clone()),
    })
}

/// The version of the catalog that prices a request: a session's own, that of the composite which
/// something new joins, or else the latest.
pub(super) fn version(
    state: &mut State,
    request: &CreditRequest,
    session: &Session,
    subscriber: Option<&Subscriber>,
) -> Result<u64> {
    let (base, is_new) =
        (&mut state.base, matches!(request.kind, RequestKind::Event(_)) || !session.has_begun());
    let latest = base.catalogs.latest();
    let Some(id) = subscriber.filter(|_| is_new && !request.offline).map(Subscriber::id) else {
        return Ok(session.version.filter(|_| !is_new).unwrap_or(latest));
    };
    let is_older = |composite: &&Composite| composite.version.is_some_and(|own| own != latest);
    if !state.composites.running_of(&id).any(|composite| is_older(&composite)) {
        return Ok(latest);
    }
    let composites = state.composites.of(&id);
    for composite in composites.iter().filter(is_older) {
        let (pricing, account) = (base.pricing(composite.version)?, base.known_account(&id)?);
        let joined = aggregator::joined(
            request,
            account.paid_plan(),
            &composites,
            pricing.prices(),
            base.now,
        );
        if joined.as_ref() == Some(&composite.id) {
            return Ok(pricing.version);
        }
    }
    Ok(latest)
}
