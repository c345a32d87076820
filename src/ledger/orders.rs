//! A service broker's orders, and composites whose broker has fallen silent.

use minicbor::{Decode, Encode};

use super::accounts::{check_ours, existing};
use super::error::{LedgerError, Result};
use super::receipts::Receipt;
use super::state::State;
use super::{identify, keys};
use crate::aggregator::{Composite, Subscriber};
use crate::model::{
    AccountId, CompositeOrder, CreditReply, CreditRequest, Identity, Refusal, RequestKind,
    SessionId, limits,
};
use crate::store;

/// Composites that time out in one batch.
const AT_ONCE: usize = 256;

#[derive(Encode, Decode)]
pub(crate) enum Named {
    #[n(0)]
    Account(#[n(0)] AccountId),
    /// Of an account of ours, or of a partner's user.
    #[n(1)]
    Identities(#[n(0)] Vec<Identity>),
}

/// For whom a composite is opened, and the name by which requests may pick it.
#[derive(Encode, Decode)]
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
    let holdings = state.load(subscriber, &[], &pricing)?;
    if holdings.composites.len() >= limits::COMPOSITES_OF_ACCOUNT
        || state.composites.len() >= limits::OPEN_SESSIONS
    {
        return refused(Refusal::TooMany, "too many composites are open");
    }
    match Composite::open(
        id.clone(),
        composition.clone(),
        (&holdings.subscriber, &holdings.funds),
        state.base.context(&pricing),
    ) {
        Ok(mut composite) => {
            composite.charging_id = opening.charging_id;
            Ok(composite)
        }
        Err(Refusal::NoCredit) => refused(
            Refusal::NoCredit,
            format!("the funds do not cover the estimate of {}", composition.estimate),
        ),
        Err(refusal) => refused(refusal, "the account is suspended"),
    }
}

/// Stores a composite in the place of what its subscriber had under that id.
fn keep(state: &mut State, composite: Composite) -> store::Result<()> {
    let pricing = state.base.pricing(None)?;
    let mut holdings = state.load(composite.subscriber.clone(), &[], &pricing)?;
    state.base.load(&mut holdings.funds.accounts, composite.accounts())?;
    holdings.composites = vec![composite];
    state.keep(holdings, None, &pricing);
    Ok(())
}

/// Applies all of a broker's order, or none of it.
pub(super) fn order(
    state: &mut State,
    id: &SessionId,
    opening: Option<Opening>,
    order: &CompositeOrder,
) -> Result<Composite> {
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
            && state.base.account(sponsor)?.is_none()
        {
            return refused(
                Refusal::NoTariff,
                format!("the sponsor {:?} has no account", sponsor.to_string()),
            );
        }
    }
    if !changed.is_open() {
        return if order.add.is_empty() {
            Ok(changed)
        } else {
            Err(LedgerError::Conflict("the composite has ended".into()))
        };
    }
    if order.end {
        changed.end(false);
    }
    order.remove.iter().for_each(|service| changed.remove(service));
    order.add.iter().for_each(|service| changed.add(service));
    (changed.heard, changed.broker) = (state.base.now, order.broker.clone().or(changed.broker));
    keep(state, changed)?;
    composite(state, id)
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
        opening = Some(Opening {
            subscriber: Named::Account(account),
            charging_id: request.conditions.charging_id,
        });
    }
    let reply = match order(state, &request.session, opening, wanted) {
        Ok(composite) => CreditReply {
            cost: Some(composite.cost()),
            components: Some(composite.active()),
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
        composite.end(true);
        keep(state, composite)
    })
}
