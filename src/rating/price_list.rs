//! The services on offer, and the choice among them.

use std::sync::LazyLock;

use minicbor::{Decode, Encode};

use super::{
    Calendar, Composition, Deck, Emergency, Facts, Match, Part, QuotaRules, Rate, Reseller,
    ServiceTariffs, Source, Tariff, Term,
};
use crate::model::{Amount, Few, Guard, Refusal, ServiceKey, Shared, Text, Time, Unit, Units};

/// One version of the operator's services and tariffs. It is stored, so that a session keeps it.
#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct PriceList {
    #[n(0)]
    pub(crate) services: Vec<Shared<Service>>,
    #[n(1)]
    pub(crate) tariffs: Vec<Shared<Tariff>>,
    #[n(2)]
    pub(crate) terms: Vec<Shared<Term>>,
    #[n(3)]
    pub(crate) decks: Vec<Shared<Deck>>,
    #[n(4)]
    pub(crate) calendar: Calendar,
    /// The organisation whose prices these are.
    #[n(5)]
    pub(crate) realm: String,
    /// The tariff for amounts that a client names in money.
    #[n(6)]
    pub(crate) money: Option<usize>,
    #[n(7)]
    pub(crate) compositions: Vec<Composition>,
    /// What a VU is worth, like "0.01 CHF". A later start is held against it. Format 1 has something
    /// else at 8.
    #[n(9)]
    pub(crate) currency: Option<String>,
    /// These are among `services` too, as the first ones and as not charged.
    #[cbor(n(10), default)]
    pub(crate) emergencies: Vec<Emergency>,
    #[cbor(n(11), default)]
    pub(crate) resellers: Vec<Reseller>,
    #[cbor(n(12), default)]
    pub(crate) fraud: Vec<(Match, Guard)>,
}

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct Service {
    #[n(0)]
    pub(crate) id: String,
    /// Who delivers it: an inter-operator identifier.
    #[n(1)]
    pub(crate) provider: String,
    #[n(2)]
    pub(crate) when: Match,
    /// An index into the price list's tariffs.
    #[n(3)]
    pub(crate) tariff: usize,
    /// Its type of service, by which limits and bundles can name several services at once.
    #[n(4)]
    pub(crate) kind: Option<String>,
    #[n(5)]
    pub(crate) quota: QuotaRules,
    /// If not, its client is told that it need not ask.
    #[n(6)]
    pub(crate) charged: bool,
    /// A termination reports the whole session, and not what was added since the last report.
    #[n(7)]
    pub(crate) cumulative: bool,
    /// The first that fits takes the place of `tariff`.
    #[n(8)]
    pub(crate) variants: Option<Vec<Variant>>,
    /// It charges only a subscriber who has shown a ticket for it.
    #[cbor(n(9), default)]
    pub(crate) needs_ticket: bool,
    /// The server keeps the time of its HTTP sessions.
    #[cbor(n(10), default)]
    pub(crate) is_timed: bool,
    /// The tariffs that the operator pays, by trunk group. `*` is for all others.
    #[n(11)]
    pub(crate) costs: Option<Vec<(String, usize)>>,
}

/// A tariff that a service has under some conditions.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Variant {
    #[n(0)]
    pub(crate) when: Match,
    /// An index into the price list's tariffs.
    #[n(1)]
    pub(crate) tariff: usize,
}

/// What a partner that speaks plain Credit-Control charges for. It is in no catalog.
static ROAMING: LazyLock<Service> = LazyLock::new(|| Service::new("roaming", "", 0));
const ROAMING_INDEX: usize = u32::MAX as usize;

impl Service {
    /// Whether it is telephony: by its type or else its id, or because it goes by the called
    /// number, or by nothing but the context of an IMS.
    pub(crate) fn is_for_calls(&self, prices: &PriceList) -> bool {
        let says_so = |name: &str| {
            ["voice", "call", "voip", "phon"].iter().any(|word| name.to_lowercase().contains(word))
        };
        let (tariff, Match { context, called, .. }) = (&prices.tariffs[self.tariff], &self.when);
        let mut cases = tariff.parts.iter().flat_map(|part| &part.cases);
        let by_number = !called.0.is_empty()
            || cases.any(|own| {
                !own.when.called.0.is_empty()
                    || matches!(prices.terms[own.term].source, Source::Deck(_))
            });
        let is_any = context.matches(Some("32260@3gpp.org"))
            && self.when == Match { context: context.clone(), ..Match::default() };
        tariff.unit == Unit::Second
            && self
                .kind
                .as_deref()
                .map_or_else(|| says_so(&self.id) || by_number || is_any, says_so)
    }

    /// A charged service that matches everything.
    pub(crate) fn new(id: &str, provider: &str, tariff: usize) -> Self {
        Self {
            id: id.into(),
            provider: provider.into(),
            when: Match::default(),
            tariff,
            kind: None,
            quota: QuotaRules::default(),
            charged: true,
            cumulative: false,
            variants: None,
            needs_ticket: false,
            is_timed: false,
            costs: None,
        }
    }

    pub(crate) fn variants(&self) -> &[Variant] {
        self.variants.as_deref().unwrap_or_default()
    }

    pub(crate) fn variant_for(&self, facts: Facts<'_>) -> Option<&Variant> {
        self.variants().iter().find(|variant| variant.when.fits(facts))
    }

    pub(crate) fn tariff_for(&self, facts: Facts<'_>) -> usize {
        self.variant_for(facts).map_or(self.tariff, |variant| variant.tariff)
    }

    /// All that it can have.
    pub(crate) fn tariffs(&self) -> impl Iterator<Item = usize> {
        self.variants().iter().map(|variant| variant.tariff).chain([self.tariff])
    }

    /// Its own, and those of its variants.
    pub(crate) fn matches(&self) -> impl Iterator<Item = &Match> {
        self.variants().iter().map(|variant| &variant.when).chain([&self.when])
    }
}

/// What prices a service, as indexes into one version of the price list.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Choice {
    #[n(0)]
    pub(crate) service: usize,
    #[n(1)]
    pub(crate) tariff: usize,
    /// One for each part of the tariff.
    #[n(2)]
    pub(super) terms: Few<usize>,
    /// The number and the time by which decks are read, if a term has one.
    #[n(3)]
    pub(super) destination: Option<(Text, Time)>,
    /// The caller's number, if one of those decks has prices by origin.
    #[n(4)]
    pub(super) caller: Option<Box<str>>,
}

impl ServiceTariffs {
    /// The id goes before the type.
    pub(crate) fn of(&self, service: &Service) -> Option<usize> {
        let named =
            |name: &String| self.0.iter().find(|(own, _)| own == name).map(|(_, tariff)| *tariff);
        named(&service.id).or_else(|| named(service.kind.as_ref()?))
    }
}

impl PriceList {
    /// A list without services, and with only the tariff for money.
    pub(crate) fn new(realm: &str, calendar: Calendar) -> Self {
        let mut prices = Self { realm: realm.into(), calendar, ..Self::default() };
        let at_par = Rate::each(Amount::unbounded(1), Units::ONE);
        let parts = vec![Part::always(prices.add_term(Term::new("money", Source::Rate(at_par))))];
        prices.money =
            Some(prices.add_tariff(Tariff { parts, ..Tariff::new("money", Unit::Money) }));
        prices
    }

    /// The service that [`PriceList::service_for`] has given.
    pub(crate) fn service(&self, index: usize) -> &Service {
        if index == ROAMING_INDEX { &ROAMING } else { &self.services[index] }
    }

    pub(crate) fn reseller(&self, id: Option<&str>) -> Option<&Reseller> {
        let id = id?;
        self.resellers.iter().find(|own| own.id == id)
    }

    /// Those of the fraud rules that fit.
    pub(crate) fn guards<'a>(
        &'a self,
        facts: Facts<'a>,
    ) -> impl Iterator<Item = &'a Guard> + Clone {
        self.fraud.iter().filter(move |(when, _)| when.fits(facts)).map(|(_, guard)| guard)
    }

    /// A tariff and those that it has for volume and for events, each with its unit.
    pub(crate) fn by_unit(&self, tariff: usize) -> impl Iterator<Item = (Unit, usize)> {
        let own = &self.tariffs[tariff];
        [tariff]
            .into_iter()
            .chain(own.volume)
            .chain(own.for_events)
            .map(|own| (self.tariffs[own].unit, own))
    }

    /// What prices the amounts that a partner names in money.
    pub(crate) fn roaming(&self, facts: Facts<'_>) -> Result<Choice, Refusal> {
        let money = self.money.ok_or(Refusal::NoTariff)?;
        self.choose_terms(ROAMING_INDEX, money, facts, || None)
    }

    /// A list with nothing but one service, which costs any call what `choice` does. That must
    /// have no deck.
    pub(crate) fn narrowed(&self, choice: &Choice) -> Self {
        let (service, old) = (self.service(choice.service), &self.tariffs[choice.tariff]);
        let mut prices = Self::new(&self.realm, self.calendar.clone());
        let part = |term: &usize| Part::always(prices.add_term(Term::clone(&self.terms[*term])));
        let parts = choice.terms.iter().map(part).collect();
        let tariff = prices.add_tariff(Tariff { parts, ..Tariff::new(&old.id, old.unit) });
        prices.add_service(Service::new(&service.id, &service.provider, tariff));
        prices
    }

    pub(crate) fn serves_context(&self, context: Option<&str>) -> bool {
        self.services.iter().any(|service| service.when.context.matches(context))
    }

    fn first_match(&self, facts: Facts<'_>) -> Option<usize> {
        self.services.iter().position(|service| match &facts.conditions.service {
            Some(id) => *id == service.id,
            None => service.when.fits(facts),
        })
    }

    /// Whether the catalog names some of a key's identifiers at one price, and some at another.
    fn has_two_prices(&self, facts: Facts<'_>) -> bool {
        let mut prices = facts.key.identifiers.iter().filter_map(|id| {
            let key = ServiceKey { rating_group: facts.key.rating_group, identifiers: vec![*id] };
            let facts = Facts { key: &key, ..facts };
            let service = &self.services[self.first_match(facts)?];
            let is_named = service.matches().any(|when| !when.service_identifier.0.is_empty());
            is_named.then_some(service.charged.then_some(service.tariff_for(facts)))
        });
        prices.next().is_some_and(|first| prices.any(|other| other != first))
    }

    /// The first service that matches. One quota cannot be for services of different prices.
    pub(crate) fn service_for(&self, facts: Facts<'_>) -> Result<usize, Refusal> {
        let service = (self.first_match(facts))
            .filter(|_| facts.key.identifiers.len() < 2 || !self.has_two_prices(facts))
            .ok_or(Refusal::NoTariff)?;
        if !self.services[service].charged {
            return Err(Refusal::NotCharged);
        }
        Ok(service)
    }

    /// What a tariff comes to for these facts. `own_number` is the subscriber's, for a request that
    /// names no caller.
    pub(crate) fn choose_terms(
        &self,
        service: usize,
        tariff: usize,
        facts: Facts<'_>,
        own_number: impl Fn() -> Option<Text>,
    ) -> Result<Choice, Refusal> {
        let tariff = match facts.counts {
            Some(Unit::Money) => self.money.ok_or(Refusal::NoTariff)?,
            Some(Unit::Event) => self.tariffs[tariff].for_events.unwrap_or(tariff),
            _ => tariff,
        };
        let mut choice =
            Choice { service, tariff, terms: Few::default(), destination: None, caller: None };
        for part in &self.tariffs[tariff].parts {
            let term =
                part.cases.iter().find(|case| case.when.fits(facts)).ok_or(Refusal::NoTariff)?.term;
            for (place, source) in self.terms[term].sources().enumerate() {
                let Source::Deck(deck) = source else { continue };
                let (deck, called) =
                    (&self.decks[*deck], facts.conditions.called.as_deref().unwrap_or(""));
                if deck.has_origins() {
                    let caller = facts.conditions.calling.clone().or_else(&own_number);
                    choice.caller = caller.as_deref().map(Box::from);
                }
                let row = deck.find(called, choice.caller.as_deref(), facts.started);
                // A band's deck need not have every prefix, and bars one only while it applies.
                let applies = || match place.checked_sub(1) {
                    None => true,
                    band => self.calendar.band_at(&self.terms[term].bands, facts.started).0 == band,
                };
                match row {
                    None if place == 0 => return Err(Refusal::NoTariff),
                    Some(row) if row.price.is_none() && applies() => return Err(Refusal::Barred),
                    _ => choice.destination = Some((called.into(), facts.started)),
                }
            }
            choice.terms.push(term);
        }
        Ok(choice)
    }

    pub(crate) fn add_service(&mut self, service: Service) {
        self.services.push(service.into());
    }

    /// Drops its copies of what another version in memory has too.
    pub(crate) fn share(&mut self) {
        self.services.iter_mut().for_each(|own| drop(own.share()));
        self.tariffs.iter_mut().for_each(|own| drop(own.share()));
        self.terms.iter_mut().for_each(|own| drop(own.share()));
        self.decks.iter_mut().for_each(|own| drop(own.share()));
    }

    pub(crate) fn add_term(&mut self, term: Term) -> usize {
        self.terms.push(term.into());
        self.terms.len() - 1
    }

    pub(crate) fn add_tariff(&mut self, tariff: Tariff) -> usize {
        self.tariffs.push(tariff.into());
        self.tariffs.len() - 1
    }
}
