//! A service broker's orders, and composites whose broker has fallen silent.

use minicbor::{Decode, Encode};

use super::accounts::{check_ours, existing};
use super::error::{LedgerError, Result};
use super::receipts::Receipt;
use super::state::State;
use super::{estimates, identify, keys};
use crate::aggregator::{Claim, Composite, Subscriber};
use crate::model::{
    AccountId, Amount, CompositeOrder, CreditReply, CreditRequest, Identity, Refusal, RequestKind,
    SessionId, limits,
};
use crate::rating::Composition;
use crate::store;

/// Composites that time out in one batch.
const AT_ONCE: usize = 256;

#[derive(Clone, Encode, Decode)]
pub(crate) enum Named {
    #[n(0)]
    Account(#[n(0)] AccountId),
    /// Of an account of ours, or of a partner's user.
    #[n(1)]
    Identities(#[n(0)] Vec<Identity>),
}

/// For whom a composite is opened, and the name by which requests may pick it.
#[derive(Clone, Encode, Decode)]
pub(crate) struct Opening {
    #[n(0)]
    pub(crate) subscriber: Named,
    #[n(1)]
    pub(crate) charging_id: Option<String>,
}

fn refused<T>(refusal: Refusal, cause: impl Into<String>) -> Result<T> {
    Err(LedgerError::Refused(refusal, cause.into()))
}

pub(super) fn composite(state: &mut State, id: &SessionId) -> Result<Composite> {
    let found = state.composites.find(&state.base, id)?;
    found.map_or_else(
        || refused(Refusal::UnknownSession, format!("there is no composite {:?}", id.to_string())),
        Ok,
    )
}

/// The same opening again only shows that the broker is there.
fn open(state: &mut State, id: &SessionId, name: &str, opening: Opening) -> Result<Composite> {
    let subscriber = match opening.subscriber {
        Named::Account(id) => {
            Subscriber::Account(check_ours(&id).and_then(|()| existing(&mut state.base, &id))?.id)
        }
        Named::Identities(identities) => match identify::named(state, &identities)? {
            Some(Subscriber::Account(id))
                if existing(&mut state.base, &id)?.blocks(&identities) =>
            {
                return refused(Refusal::Suspended, "the identity is blocked");
            }
            Some(subscriber) => subscriber,
            None => {
                return refused(Refusal::UnknownUser, "the user is neither ours nor a partner's");
            }
        },
    };
    match state.composites.find(&state.base, id)? {
        Some(known)
            if known.is_open()
                && (known.subscriber.id(), known.composition.id.as_str())
                    == (subscriber.id(), name) =>
        {
            return Ok(known);
        }
        Some(_) => {
            return Err(LedgerError::Conflict(format!(
                "the id {:?} is that of another composite, or of one that has ended",
                id.to_string()
            )));
        }
        None => {}
    }
    let pricing = state.base.pricing(None)?;
    let Some(composition) =
        pricing.prices().compositions.iter().find(|composition| composition.id == name)
    else {
        return refused(Refusal::NoTariff, format!("the catalog has no composite {name:?}"));
    };
    let mut composite = begin(state, id, (composition.clone(), None), subscriber)?;
    composite.note_reductions(state.base.context(&pricing));
    composite.charging_id = opening.charging_id;
    let realm = composite.subscriber.roamer().map(|roamer| &roamer.realm);
    composite.at_home = realm.filter(|realm| state.partners.keeps_books(realm)).map(|realm| {
        (SessionId::of_visit(state.partners.own_realm(realm), state.base.serial()), false)
    });
    Ok(composite)
}

/// A new composite, if the funds cover its estimate. `runs` has the partner that runs it.
fn begin(
    state: &mut State,
    id: &SessionId,
    runs: (Composition, Option<String>),
    subscriber: Subscriber,
) -> Result<Composite> {
    let (pricing, estimate) = (state.base.pricing(None)?, runs.0.estimate);
    let holdings = state.load(subscriber, &[], &pricing)?;
    if holdings.composites.len() >= limits::COMPOSITES_OF_ACCOUNT
        || state.composites.len() >= limits::OPEN_SESSIONS
    {
        return refused(Refusal::TooMany, "too many composites are open");
    }
    let context = state.base.context(&pricing);
    Composite::open(id.clone(), runs, (&holdings.subscriber, &holdings.funds), context).or_else(
        |refusal| match refusal {
            Refusal::NoCredit => {
                refused(refusal, format!("the funds do not cover the estimate of {estimate}"))
            }
            _ => refused(refusal, "the account is suspended"),
        },
    )
}

/// Holds the estimate of a composite that a partner runs for our subscriber, up to `cap`, or notes
/// that it still runs.
pub(super) fn hold_estimate(
    state: &mut State,
    claim: &Claim,
    outline: &Composition,
    cap: Amount,
) -> Result<()> {
    let id = claim.id.of_service(&AccountId::of_partner(&claim.realm));
    let mut composite = match state.composites.find(&state.base, &id)? {
        Some(known) if known.is_open() => known,
        None if state.partners.taken(&state.base, &claim.realm, &claim.id)?.is_none() => {
            let Some(account) = state.base.account_named(&claim.identities())? else {
                return refused(Refusal::UnknownUser, "the user is not ours");
            };
            if state.base.known_account(&account)?.blocks(&claim.identities()) {
                return refused(Refusal::Suspended, "the identity is blocked");
            }
            let outline = Composition { estimate: outline.estimate.min(cap), ..outline.outline() };
            let runs = (outline.clone(), Some(claim.realm.clone()));
            let mut new = begin(state, &id, runs, Subscriber::Account(account))?;
            outline.components.iter().for_each(|component| new.add(&component.service));
            new
        }
        _ => return refused(Refusal::UnknownSession, "the composite has ended"),
    };
    composite.heard = state.base.now;
    if claim.is_trial() { Ok(()) } else { Ok(keep(state, composite)?) }
}

pub(super) fn release_estimate(state: &mut State, claim: &Claim) -> store::Result<()> {
    let id = claim.id.of_service(&AccountId::of_partner(&claim.realm));
    let Some(mut composite) = state.composites.find(&state.base, &id)?.filter(Composite::is_open)
    else {
        return Ok(());
    };
    composite.end(false);
    keep(state, composite)
}

/// Takes the home's word on the estimate of a roamer's composite. One that it has never held is
/// undone, so that its broker can try again.
pub(super) fn estimate_replied(
    state: &mut State,
    id: &SessionId,
    (name, is_held): (SessionId, bool),
) -> store::Result<()> {
    let is_meant = |own: &Composite| own.at_home == Some((name.clone(), false));
    let Some(mut composite) = state.composites.find(&state.base, id)?.filter(is_meant) else {
        return Ok(());
    };
    if is_held {
        composite.at_home = Some((name, true));
        return keep(state, composite);
    }
    composite.end(false);
    if !composite.is_unused() {
        return keep(state, composite);
    }
    let pricing = state.base.pricing(None)?;
    let mut holdings = state.load(composite.subscriber.clone(), &[], &pricing)?;
    holdings.composites.clear();
    composite.hold(&mut holdings.funds, None);
    state.keep(holdings, None, &pricing)?;
    estimates::release(&mut state.base, &mut state.partners, &mut composite);
    state.composites.forget(&mut state.base, id);
    Ok(())
}

/// Stores a composite in the place of what its subscriber had under that id.
fn keep(state: &mut State, composite: Composite) -> store::Result<()> {
    let pricing = state.base.pricing(None)?;
    let mut holdings = state.load(composite.subscriber.clone(), &[], &pricing)?;
    state.base.load(&mut holdings.funds.accounts, composite.accounts())?;
    holdings.composites = vec![composite];
    state.keep(holdings, None, &pricing)
}

/// Applies all of a broker's order, or none of it.
pub(super) fn order(
    state: &mut State,
    id: &SessionId,
    opening: Option<Opening>,
    order: &CompositeOrder,
) -> Result<Composite> {
    let (changed, was_open) = ordered(state, id, opening, order)?;
    if was_open {
        keep(state, changed)?;
    }
    composite(state, id)
}

/// A composite as an order would leave it, and whether it was open before.
pub(super) fn ordered(
    state: &mut State,
    id: &SessionId,
    opening: Option<Opening>,
    order: &CompositeOrder,
) -> Result<(Composite, bool)> {
    let mut changed = match opening {
        Some(opening) => open(state, id, order.composite.as_deref().unwrap_or_default(), opening)?,
        None => composite(state, id)?,
    };
    for service in order.add.iter().chain(&order.remove) {
        let Some(component) = changed.composition.component(service) else {
            return refused(
                Refusal::NoTariff,
                format!("the composite has no component {service:?}"),
            );
        };
        if let Some(sponsor) = component.sponsor.as_ref().filter(|_| order.add.contains(service))
            && state.base.any_account(sponsor)?.is_none()
        {
            return refused(
                Refusal::NoTariff,
                format!("the sponsor {:?} has no account", sponsor.to_string()),
            );
        }
    }
    if !changed.is_open() {
        return if order.add.is_empty() {
            Ok((changed, false))
        } else {
            Err(LedgerError::Conflict("the composite has ended".into()))
        };
    }
    for chosen in &order.chosen {
        changed.choose(chosen).or_else(|cause| refused(Refusal::NoTariff, cause))?;
    }
    if order.end {
        changed.end(false);
    }
    order.remove.iter().for_each(|service| changed.remove(service));
    order.add.iter().for_each(|service| changed.add(service));
    (changed.heard, changed.broker) = (state.base.now, order.broker.clone().or(changed.broker));
    Ok((changed, true))
}

/// An order by Diameter, applied once for its number.
pub(super) fn by_request(
    state: &mut State,
    request: CreditRequest,
    wanted: &CompositeOrder,
) -> store::Result<CreditReply> {
    let key =
        keys::of_service(&AccountId::broker(), &keys::answer(&request.session, request.number));
    if let Some(Receipt::Credit(_, first)) = state.base.receipt(&key)? {
        state.base.counts.duplicates += 1;
        return Ok(first);
    }
    let mut opening = None;
    if request.kind == RequestKind::Initial {
        let Some(account) = state.base.account_named(&request.identities)? else {
            return Ok(CreditReply::refused(Refusal::UnknownUser));
        };
        if state.base.known_account(&account)?.blocks(&request.identities) {
            return Ok(CreditReply::refused(Refusal::Suspended));
        }
        opening = Some(Opening {
            subscriber: Named::Account(account),
            charging_id: request.conditions.charging_id,
        });
    }
    let reply = match order(state, &request.session, opening, wanted) {
        Ok(composite) => CreditReply {
            cost: Some(composite.cost()),
            components: Some(composite.active()),
            is_low: composite.is_low.then_some(true),
            ..CreditReply::default()
        },
        Err(LedgerError::Store(error)) => return Err(error),
        Err(LedgerError::Refused(refusal, _)) => CreditReply::refused(refusal),
        Err(_) => CreditReply::refused(Refusal::UnknownSession),
    };
    state.base.put_receipt(key, Receipt::Credit(String::new(), reply.clone()));
    Ok(reply)
}

pub(super) fn time_out(state: &mut State) -> store::Result<()> {
    let due: Vec<_> = state.composites.overdue(state.base.now).take(AT_ONCE).cloned().collect();
    due.into_iter().try_for_each(|mut composite| {
        let id = composite.id.clone();
        composite.end(true);
        state.chore(("composite", id.as_ref()), |state| keep(state, composite)).map(drop)
    })
}
