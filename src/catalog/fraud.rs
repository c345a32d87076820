//! A `[[fraud]]` rule as it is written.

use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::values::Price;
use crate::files::{Lapse, Result, TomlFile};
use crate::model::{FraudAction, Guard};
use crate::rating::Match;

/// How long a rule without `within` raises no second alert.
const QUIET: Duration = Duration::from_secs(3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenRule {
    pub(super) id: Spanned<String>,
    #[serde(default, rename = "match")]
    pub(super) when: Match,
    within: Option<Lapse>,
    spend: Option<Price>,
    count: Option<u32>,
    concurrent: Option<u32>,
    #[serde(default)]
    action: FraudAction,
}

impl WrittenRule {
    pub(super) fn build(&self, file: &TomlFile) -> Result<(Match, Guard)> {
        let Self { count, concurrent, action, .. } = *self;
        let (id, spend) = (self.id.get_ref(), self.spend.map(|own| own.0));
        let error = |cause| Err(file.error(&self.id, format!("the fraud rule {id:?} {cause}")));
        if spend.is_none() && count.or(concurrent).is_none() {
            return error("needs spend, count or concurrent");
        } else if self.within.is_none() && (spend.is_some() || count.is_some()) {
            return error("needs the time that it counts over, like within = \"1h\"");
        }
        let within_seconds = self.within.as_ref().map_or(QUIET, |own| own.0).as_secs().max(1);
        Ok((
            self.when.clone(),
            Guard { id: id.as_str().into(), within_seconds, action, spend, count, concurrent },
        ))
    }
}
