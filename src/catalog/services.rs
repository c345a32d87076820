//! A `[[service]]` as it is written.

use serde::Deserialize;
use toml::Spanned;

use crate::files::{Lapse, Result, TomlFile};
use crate::model::{FinalAction, Trigger, limits};
use crate::rating::{Match, PriceList, QuotaRules, Service};

/// Filters and rules of one final action, and other AVPs in one match.
const ENTRIES: usize = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenService {
    pub(super) id: Spanned<String>,
    #[serde(default, rename = "match")]
    pub(super) when: Match,
    pub(super) tariff: Option<Spanned<String>>,
    provider: Option<String>,
    #[serde(rename = "type")]
    pub(super) kind: Option<String>,
    pub(super) charged: Option<bool>,
    final_usage: Option<FinalUsage>,
    /// Percent of a grant.
    threshold: Option<u8>,
    holding_time: Option<Lapse>,
    #[serde(default)]
    triggers: Vec<Trigger>,
    redirect: Option<String>,
    restrict: Option<Restriction>,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum FinalUsage {
    Incremental,
    Cumulative,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Restriction {
    filters: Vec<String>,
    rules: Vec<String>,
}

impl WrittenService {
    pub(super) fn build(
        &self,
        file: &TomlFile,
        tariff: Option<usize>,
        prices: &PriceList,
    ) -> Result<Service> {
        let error = |cause: &str| {
            file.error(&self.id, format!("the service {:?} {cause}", self.id.get_ref()))
        };
        let charged = self.charged.unwrap_or(true);
        let tariff = tariff
            .or(prices.money.filter(|_| !charged))
            .ok_or_else(|| error("needs a tariff, or charged = false"))?;
        if self.threshold.is_some_and(|percent| !(1..100).contains(&percent)) {
            return Err(error("must have a threshold from 1 to 99, in percent of a grant"));
        }
        let Restriction { filters, rules } = self.restrict.clone().unwrap_or_default();
        let texts: Vec<_> = filters.iter().chain(&rules).chain(&self.redirect).collect();
        if texts.len().max(self.when.avp.len()) > ENTRIES
            || texts.iter().any(|text| !(1..=limits::TEXT_BYTES).contains(&text.len()))
        {
            return Err(error(&format!(
                "may have {ENTRIES} AVPs to match, and {ENTRIES} filters and rules of 1 to {} bytes",
                limits::TEXT_BYTES
            )));
        }
        let quota = QuotaRules {
            threshold: self.threshold,
            holding_seconds: self
                .holding_time
                .as_ref()
                .and_then(|time| time.0.as_secs().try_into().ok()),
            triggers: self.triggers.clone(),
            final_action: (self.redirect.is_some() || self.restrict.is_some())
                .then(|| FinalAction { redirect: self.redirect.clone(), filters, rules }),
        };
        let provider = self.provider.as_deref().unwrap_or(&prices.realm);
        Ok(Service {
            when: self.when.clone(),
            kind: self.kind.clone(),
            quota,
            charged,
            cumulative: self.final_usage == Some(FinalUsage::Cumulative),
            ..Service::new(self.id.get_ref(), provider, tariff)
        })
    }
}
