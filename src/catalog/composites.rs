//! A `[[composite]]` as it is written.

use std::collections::BTreeSet;

use serde::Deserialize;
use toml::Spanned;

use crate::files::{FileError, Ids, Lapse, Result, TomlFile, suggest};
use crate::model::{AccountId, Amount, AnyOf, Percent, limits};
use crate::rating::{Component, Composition, Match, PriceList, Rule, Service};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenComposite {
    pub(super) id: Spanned<String>,
    #[serde(default)]
    estimate: Amount,
    timeout: Option<Lapse>,
    low_balance: Option<Amount>,
    #[serde(default)]
    degrade: Vec<Step>,
    component: Vec<WrittenComponent>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Step {
    service: Spanned<String>,
    #[serde(default)]
    below: Amount,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenComponent {
    service: Spanned<String>,
    provider: Option<String>,
    #[serde(default)]
    when: Vec<WrittenRule>,
    #[serde(default)]
    required: bool,
    sponsor: Option<AccountId>,
    /// Further providers that a broker may name.
    #[serde(default)]
    operators: Vec<String>,
    share: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRule {
    active: Option<AnyOf<String>>,
    all_active: Option<AnyOf<String>>,
    inactive: Option<AnyOf<String>>,
    service: Option<String>,
    operator: Option<String>,
    charging_key: Option<String>,
    tariff: Spanned<String>,
}

/// What a composite can refer to.
pub(super) struct Known<'a> {
    pub(super) file: &'a TomlFile,
    pub(super) prices: &'a PriceList,
    pub(super) tariff: &'a dyn Fn(&Spanned<String>) -> Result<usize>,
}

impl WrittenComposite {
    pub(super) fn build(&self, known: &Known<'_>) -> Result<Composition> {
        let file = known.file;
        if !(1..=limits::COMPONENTS).contains(&self.component.len()) || self.estimate < Amount::ZERO
        {
            return Err(file.error(
                &self.id,
                format!(
                    "a composite has 1 to {} components, and an estimate of 0 or more",
                    limits::COMPONENTS
                ),
            ));
        }
        let (mut names, mut steps) = (Ids::new("component"), Ids::new("step of degrade"));
        self.component.iter().try_for_each(|component| names.add(file, &component.service))?;
        let mut most = Amount::MAX;
        for step in &self.degrade {
            steps.add(file, &step.service)?;
            let component = &self.component[names.find(file, &step.service)?];
            if component.required || component.sponsor.is_some() {
                return Err(file.error(
                    &step.service,
                    "a component that is required or sponsored cannot give way",
                ));
            }
            if !(Amount::ZERO..=most).contains(&step.below) {
                return Err(file.error(
                    &step.service,
                    "below must be 0 or more, and no more than in the step before",
                ));
            }
            most = step.below;
        }
        Ok(Composition {
            id: self.id.get_ref().clone(),
            estimate: self.estimate,
            low_balance: self.low_balance,
            timeout_seconds: self.timeout.as_ref().map(|timeout| timeout.0.as_secs()),
            components: self
                .component
                .iter()
                .map(|component| component.build(self, known))
                .collect::<Result<_>>()?,
            degrade: self
                .degrade
                .iter()
                .map(|step| (step.service.get_ref().clone(), step.below))
                .collect(),
        })
    }
}

impl WrittenComponent {
    fn build(&self, composite: &WrittenComposite, known: &Known<'_>) -> Result<Component> {
        let (Known { file, prices, .. }, name) = (known, self.service.get_ref());
        let Some(service) =
            prices.services.iter().find(|service| service.id == *name && service.charged)
        else {
            let hint = suggest(
                name,
                prices
                    .services
                    .iter()
                    .filter(|service| service.charged)
                    .map(|service| service.id.as_str()),
            );
            return Err(
                file.error(&self.service, format!("there is no charged service {name:?}{hint}"))
            );
        };
        let named = |name: fn(&WrittenRule) -> &Option<String>| self.when.iter().flat_map(name);
        let usual = self.provider.as_ref().unwrap_or(&service.provider);
        let operators =
            [usual].into_iter().chain(&self.operators).chain(named(|own| &own.operator));
        let operators: BTreeSet<_> = operators.cloned().collect();
        let groups =
            service.when.rating_group.0.iter().map(u32::to_string).take(limits::COMPONENTS);
        let keys: BTreeSet<_> = named(|own| &own.charging_key).cloned().chain(groups).collect();
        if self.when.len().max(self.operators.len()) > limits::COMPONENTS
            || operators
                .iter()
                .chain(&keys)
                .any(|own| !(1..=limits::TEXT_BYTES).contains(&own.len()))
        {
            return Err(file.error(
                &self.service,
                format!(
                    "a component has up to {} rules and operators, and names of 1 to {} bytes",
                    limits::COMPONENTS,
                    limits::TEXT_BYTES
                ),
            ));
        }
        let others: Vec<_> = composite
            .component
            .iter()
            .map(|other| other.service.get_ref())
            .filter(|other| *other != name)
            .collect();
        let kin = prices.services.iter().filter(|own| are_kin(own, service, prices));
        let kin: Vec<_> =
            kin.map(|own| own.id.clone()).filter(|id| !others.contains(&id)).collect();
        let mut rules = Vec::new();
        for written in &self.when {
            let error = |cause: String| -> FileError { file.error(&written.tariff, cause) };
            let [any, all, none] = [&written.active, &written.all_active, &written.inactive]
                .map(|list| list.as_ref().map(|list| list.0.clone()).unwrap_or_default());
            let names =
                [&written.service, &written.operator, &written.charging_key].map(Clone::clone);
            let (tariff, reduction) = ((known.tariff)(&written.tariff)?, Percent::default());
            let rule = Rule { any, all, none, tariff, names, reduction };
            if let Some(other) =
                written.service.as_ref().filter(|own| *own != name && !kin.contains(own))
            {
                return Err(error(format!(
                    "{other:?} is not {name:?}, nor a service whose match differs from that one's only in qos_class, access or plan"
                )));
            }
            if let Some(unknown) = rule
                .any
                .iter()
                .chain(&rule.all)
                .chain(&rule.none)
                .find(|named| !others.contains(named))
            {
                let hint = suggest(unknown, others.iter().map(|other| other.as_str()));
                return Err(error(format!(
                    "the composite has no other component {unknown:?}{hint}"
                )));
            }
            if prices.tariffs[rule.tariff].unit != prices.tariffs[service.tariff].unit {
                return Err(error(format!(
                    "the tariff counts another unit than that of the service {name:?}"
                )));
            }
            if !can_apply(&rule, &rules, &others) {
                return Err(error("the rule can never apply: it contradicts itself, or earlier rules take all its cases".into()));
            }
            rules.push(rule);
        }
        Ok(Component {
            service: name.clone(),
            provider: self.provider.clone(),
            kin,
            operators: operators.into_iter().collect(),
            keys: keys.into_iter().collect(),
            key: None,
            is_unshared: self.share == Some(false),
            rules,
            required: self.required,
            sponsor: self.sponsor.clone(),
        })
    }
}

/// Whether a client asks for both in the same way, and only its quality or plan decides.
fn are_kin(one: &Service, other: &Service, prices: &PriceList) -> bool {
    let key = |service: &Service| {
        let (plan, qos_class, access) = Default::default();
        Match { plan, qos_class, access, ..service.when.clone() }
    };
    one.id != other.id
        && one.charged
        && one.when != other.when
        && prices.tariffs[one.tariff].unit == prices.tariffs[other.tariff].unit
        && key(one) == key(other)
        && key(one) != Match::default()
}

/// Tries every set of the other components, which the limit on their number keeps cheap.
fn can_apply(rule: &Rule, earlier: &[Rule], others: &[&String]) -> bool {
    (0..1_u32 << others.len()).any(|set| {
        let is_active = |name: &String| {
            others
                .iter()
                .position(|other| *other == name)
                .is_some_and(|place| set >> place & 1 == 1)
        };
        let names = rule.names.each_ref().map(Option::as_deref);
        rule.holds(is_active)
            && !earlier.iter().any(|own| own.is_for(names) && own.holds(is_active))
    })
}
