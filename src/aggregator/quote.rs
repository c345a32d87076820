//! What usage would cost, found by charging it to an account that is then thrown away.

use super::context::{Context, Policy};
use super::service::{Funding, ServiceUse};
use super::standing;
use crate::balance::{Account, Funds, Offers, Party, Scope, Source};
use crate::model::{
    AccountId, Conditions, Percent, Refusal, Serials, ServiceKey, Time, Unit, Units,
};
use crate::rating::{Choice, Detail, Facts, Line, PriceList};

pub(crate) struct Quote<'a> {
    pub(crate) prices: &'a PriceList,
    pub(crate) choice: Choice,
    pub(crate) called: Option<&'a str>,
    pub(crate) at: Time,
    /// The subscriber and then any payer, with the bundles and the discounts that count.
    pub(crate) parties: Vec<Party>,
    /// In the period that the tariff's tiers go by, in place of what the subscriber has used.
    pub(crate) used_before: Option<Units>,
}

impl Quote<'_> {
    /// The parts of the price of a session of `units`, and of the `volume` that its tariff adds
    /// to those, whatever the funds. `None` if that is beyond the limits.
    pub(crate) fn details(
        &self,
        units: Units,
        volume: Option<(Choice, Units)>,
    ) -> Option<Vec<Detail>> {
        let (prices, at) = (self.prices, self.at);
        let (policy, offers, serials) =
            (&Policy::default(), &Offers::default(), &Serials::default());
        let context = Context { now: at, arrived: at, policy, version: 0, prices, offers, serials };
        let [subscriber, payer] =
            [self.parties.first()?, self.parties.last()?].map(|own| own.account.id.clone());
        let (mut accounts, source, mut lines) =
            (context.accounts(), Source::Account { subscriber, payer }, Vec::new());
        accounts.parties.clone_from(&self.parties);
        let mut funds = Funds::new(accounts, source.clone());
        let mut details = Vec::new();
        for (choice, units) in [(self.choice.clone(), units)].into_iter().chain(volume) {
            let purpose = standing::purpose(&choice, Scope::Session, self.called, prices);
            let line = funds.open(&mut lines, source.clone(), purpose);
            let mut service = ServiceUse::new(ServiceKey::default(), choice, line, at, at);
            let mut funding = Funding { lines: &mut lines, funds: &mut funds, context, at };
            service.take_terms(&mut funding, at).ok()?;
            self.used_before
                .into_iter()
                .for_each(|used| service.meter.place_in_cycle(prices, used));
            service.consume(units, &mut funding).ok().filter(|is_priced| *is_priced)?;
            let explained = service.explain(&lines[line], prices).into_iter();
            details.extend(explained.flat_map(|line| line.rated.details));
        }
        Some(details)
    }
}

fn facts<'a>(key: &'a ServiceKey, conditions: &'a Conditions, started: Time) -> Facts<'a> {
    Facts { key, conditions, own: None, plan: None, started, counts: None }
}

/// What `units` cost anyone, and why.
fn list_price(
    prices: &PriceList,
    choice: Choice,
    called: Option<&str>,
    at: Time,
    units: Units,
) -> Option<Line> {
    let (service, tariff) = (prices.service(choice.service), &prices.tariffs[choice.tariff]);
    let parties = vec![Party::new(Account::new(AccountId::nobody(), at), None)];
    let details =
        Quote { prices, choice, called, at, parties, used_before: None }.details(units, None)?;
    Some(Line {
        service: service.id.clone(),
        provider: service.provider.clone(),
        tariff: tariff.id.clone(),
        unit: tariff.unit,
        used: units,
        amount: details.iter().map(|detail| detail.amount).sum(),
        details,
        started: Some(at),
        ended: None,
    })
}

/// By how much `tariff` is cheaper than a service's own, for that one's default quota.
pub(super) fn reduction(
    service: &str,
    tariff: usize,
    Context { prices, now, .. }: Context<'_>,
) -> Option<Percent> {
    let place = prices.services.iter().position(|own| own.id == service)?;
    let (usual, key, conditions) =
        (prices.service(place).tariff, Default::default(), Default::default());
    let price = |tariff| {
        let choice =
            prices.choose_terms(place, tariff, facts(&key, &conditions, now), || None).ok()?;
        list_price(prices, choice, None, now, prices.tariffs[usual].quota).map(|line| line.amount)
    };
    Some(Percent::between(price(usual)?, price(tariff)?))
}

/// What prices a call for anyone: the service with that id, or else the first that fits.
pub(crate) fn choose_for_call(
    prices: &PriceList,
    service: Option<&str>,
    called: &str,
    at: Time,
) -> Result<Choice, Refusal> {
    let conditions = Conditions {
        called: Some(called.into()),
        service: service.map(String::from),
        ..Conditions::default()
    };
    let key = ServiceKey::default();
    let facts = facts(&key, &conditions, at);
    let service = prices.service_for(facts)?;
    let choice =
        prices.choose_terms(service, prices.service(service).tariff_for(facts), facts, || None)?;
    let tariff = &prices.tariffs[choice.tariff];
    if tariff.unit == Unit::Second && tariff.volume.is_none() {
        Ok(choice)
    } else {
        Err(Refusal::NoTariff)
    }
}

/// What a call of that length costs by [`choose_for_call`].
pub(crate) fn price_call(
    prices: &PriceList,
    service: Option<&str>,
    called: &str,
    at: Time,
    seconds: Units,
) -> Result<Line, Refusal> {
    let choice = choose_for_call(prices, service, called, at)?;
    list_price(prices, choice, Some(called), at, seconds).ok_or(Refusal::NoTariff)
}
