//! What a reseller pays: a second line for the same usage, with the reseller's account as its source.
//!
//! Where we price the usage, a second [`ServiceUse`] prices that line by the wholesale tariff.
//! Where a partner does, the reseller pays what the partner is owed.

use crate::balance::{Funds, Line};
use crate::model::{AccountId, Amount, Cost, Refusal};
use crate::rating::{Choice, Facts, PriceList};

/// What prices a service for a reseller, and the account that pays.
pub(super) type Wholesale = (Choice, AccountId);

/// The account of the subscriber's reseller, if the catalog has one. It pays no second time for
/// what it pays as the payer. While that account does not exist, nothing is sold.
pub(super) fn account<'a>(
    funds: &Funds<'_>,
    prices: &'a PriceList,
) -> Result<Option<&'a AccountId>, Refusal> {
    match prices.reseller(funds.reseller()).map(|own| &own.account) {
        Some(id) if !funds.accounts.has(id) => Err(Refusal::NoTariff),
        id => Ok(id.filter(|id| *id != funds.usual.payer())),
    }
}

/// For a service that the subscriber pays for by `retail`.
pub(super) fn find(
    retail: &Choice,
    facts: Facts<'_>,
    funds: &Funds<'_>,
    prices: &PriceList,
) -> Result<Option<Wholesale>, Refusal> {
    let (Some(id), Some(reseller)) = (account(funds, prices)?, prices.reseller(funds.reseller()))
    else {
        return Ok(None);
    };
    let (own, listed) =
        (&prices.tariffs[retail.tariff], reseller.wholesale.of(prices.service(retail.service)));
    // What a client has priced itself costs the reseller the same.
    if Some(retail.tariff) == prices.money
        && (listed.is_some() || facts.conditions.partner.is_some())
    {
        return Ok(Some((retail.clone(), id.clone())));
    }
    let Some((_, tariff)) =
        listed.and_then(|listed| prices.by_unit(listed).find(|(unit, _)| *unit == own.unit))
    else {
        return Ok(None);
    };
    let number = || funds.accounts.get(funds.usual.subscriber()).number();
    Ok(Some((
        prices.choose_terms(retail.service, tariff, Facts { counts: None, ..facts }, number)?,
        id.clone(),
    )))
}

fn at_cost(cost: Cost) -> Cost {
    Cost { used: cost.used, ..Cost::money(cost.list) }
}

/// The most list price that a line which a partner prices can have of its reseller.
pub(super) fn most(line: &Line, funds: &Funds<'_>) -> Amount {
    let means = |_| funds.grantable(&line.wholesale, 0).ok().and_then(Result::ok);
    line.reseller().map_or(Amount::MAX, |own| means(own).map_or(Amount::ZERO, |own| own.money))
}

/// Holds `cost` on a line that a partner prices, and its list price at the reseller.
pub(super) fn hold(lines: &mut [Line], id: usize, cost: Cost, funds: &mut Funds<'_>) {
    funds.hold(lines, id, cost, Amount::default);
    if lines[id].reseller().is_some() {
        funds.hold(&mut lines[id].wholesale, 0, at_cost(cost), Amount::default);
    }
}

/// Charges the reseller of a line that a partner prices.
pub(super) fn charge(line: &mut Line, cost: Cost, funds: &mut Funds<'_>) {
    if line.reseller().is_some() {
        funds.charge(&mut line.wholesale, 0, at_cost(cost));
    }
}
