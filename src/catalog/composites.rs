//! A `[[composite]]` as it is written.

use serde::Deserialize;
use toml::Spanned;

use crate::files::{FileError, Ids, Lapse, Result, TomlFile, suggest};
use crate::model::{AccountId, Amount, AnyOf, limits};
use crate::rating::{Component, Composition, PriceList, Rule};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenComposite {
    pub(super) id: Spanned<String>,
    #[serde(default)]
    estimate: Amount,
    timeout: Option<Lapse>,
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
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRule {
    active: Option<AnyOf<String>>,
    all_active: Option<AnyOf<String>>,
    inactive: Option<AnyOf<String>>,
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
        if self.when.len() > limits::COMPONENTS
            || self
                .provider
                .as_ref()
                .is_some_and(|provider| !(1..=limits::TEXT_BYTES).contains(&provider.len()))
        {
            return Err(file.error(
                &self.service,
                format!(
                    "a component has up to {} rules, and a provider of 1 to {} bytes",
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
        let mut rules = Vec::new();
        for written in &self.when {
            let error = |cause: String| -> FileError { file.error(&written.tariff, cause) };
            let [any, all, none] = [&written.active, &written.all_active, &written.inactive]
                .map(|list| list.as_ref().map(|list| list.0.clone()).unwrap_or_default());
            let rule = Rule { any, all, none, tariff: (known.tariff)(&written.tariff)? };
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
            rules,
            required: self.required,
            sponsor: self.sponsor.clone(),
        })
    }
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
        rule.holds(is_active) && !earlier.iter().any(|earlier| earlier.holds(is_active))
    })
}
