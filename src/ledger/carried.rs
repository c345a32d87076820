//! The token calls that we carry for a partner, as their foreign provider.
//!
//! We check our share against the tariff that the call began with, and hold it on the partner's
//! account. The partner's inter-domain record pays it.

use super::error::{LedgerError, Result};
use super::state::State;
use super::token_calls::TokenCalls;
use crate::aggregator::{CallOrder, Confirmation, Provider, TokenCall};
use crate::balance::{Funds, Line, Purpose, Scope, ServiceName, Source};
use crate::model::{AccountId, Amount, Cost, Refusal, SessionId};
use crate::store;

/// Agrees to carry a call for so long, by the first of the `published` services that fits it.
pub(super) fn confirm(
    (calls, state): (&mut TokenCalls, &mut State),
    (realm, id): (&str, &SessionId),
    Confirmation { called, started, seconds, amount }: Confirmation,
    published: &[String],
) -> Result<()> {
    let (base, partner) = (&mut state.base, AccountId::of_partner(realm));
    let (id, refused) = (id.of_service(&partner), |refusal, cause: &str| {
        LedgerError::Refused(refusal, cause.into())
    });
    calls.check_room(&called, seconds)?;
    let mut call = match calls.find(base, &id)? {
        Some(known) if known.order.called == called => known,
        Some(_) => return Err(LedgerError::Conflict("the id is that of another call".into())),
        None => {
            let pricing = base.pricing(None)?;
            let prices = pricing.prices();
            let mut offered =
                published.iter().filter_map(|id| prices.services.iter().find(|own| own.id == *id));
            let service = offered
                .find(|own| own.is_for_calls(prices) && own.when.called.matches(Some(&called)));
            let service = service
                .ok_or_else(|| refused(Refusal::NoTariff, "we publish no price for that number"))?;
            let us = Provider { account: AccountId::nobody(), service: service.id.clone() };
            let order = CallOrder {
                id,
                payer: partner.clone(),
                called,
                home: us.clone(),
                foreign: us,
                interval: seconds,
            };
            TokenCall::new(order, pricing.version, started, base.now)
        }
    };
    let pricing = base.pricing(Some(call.version))?;
    let ours = call
        .share(pricing.prices(), seconds)
        .map_err(|own| refused(own, "we have no price for that call"))?
        .amount;
    // A published price is rounded to a millionth.
    if amount < ours - Amount::unbounded(seconds.0.into()) {
        return Err(LedgerError::Conflict(format!(
            "our price for {seconds} s is {ours}, not {amount}"
        )));
    }
    let mut accounts = base.no_accounts(&pricing);
    base.load(&mut accounts, [&partner])?;
    let mut funds = Funds::new(accounts, Source::own(&partner));
    let purpose =
        Purpose::money(ServiceName::new(&call.order.foreign.service, None), Scope::Estimate);
    let line = call.carried.get_or_insert_with(|| Line::new(funds.usual.clone(), purpose).into());
    if funds.is_suspended(&line.source) {
        return Err(refused(Refusal::Suspended, "your account here is suspended"));
    }
    let wanted = ours.max(line.held().net);
    if funds.money_for(line) < wanted {
        return Err(LedgerError::NoCredit("your credit here does not cover the call".into()));
    }
    funds.hold(std::slice::from_mut(line), 0, Cost::money(wanted), Amount::default);
    call.extend(seconds, base.now);
    base.keep(funds.accounts, None);
    calls.keep(base, call);
    Ok(())
}

fn release(calls: &mut TokenCalls, state: &mut State, call: TokenCall) -> store::Result<()> {
    let (base, Some(mut line)) = (&mut state.base, call.carried) else { return Ok(()) };
    let pricing = base.pricing(None)?;
    let mut funds = Funds::new(base.no_accounts(&pricing), line.source.clone());
    base.load(&mut funds.accounts, [&call.order.payer])?;
    funds.release(std::slice::from_mut(&mut line), 0);
    base.keep(funds.accounts, None);
    calls.remove(base, &call.order.id);
    Ok(())
}

/// Lets go of the call, if there is one, that a partner's record with this id has paid.
pub(super) fn paid(
    calls: &mut TokenCalls,
    state: &mut State,
    (realm, id): (&str, &SessionId),
) -> store::Result<()> {
    match calls.running(&id.of_service(&AccountId::of_partner(realm))) {
        Some(call) => release(calls, state, call),
        None => Ok(()),
    }
}

/// A call for which no token comes has lasted for as long as it was paid. One that we carry only
/// loses its hold, since its record may come at any time.
pub(super) fn time_out(calls: &mut TokenCalls, state: &mut State) -> store::Result<()> {
    for call in calls.overdue(&state.base) {
        let id = call.order.id.clone();
        state.chore(("call", id.as_ref()), |state| match call.carried {
            Some(_) => release(calls, state, call),
            None => calls.end(state, call, None).map(drop),
        })?;
    }
    Ok(())
}
