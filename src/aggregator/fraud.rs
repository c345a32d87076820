//! Holding a line against the catalog's fraud rules.

use super::context::Context;
use crate::balance::{Funds, Line};
use crate::model::{Conditions, ServiceKey, Text, Time};
use crate::rating::Facts;

/// Says false if a rule refuses the line. Usage that `was` at some time already is no attempt:
/// only its price counts, and only for the rules that reach so far back.
pub(super) fn admits(
    (key, conditions, own): (&ServiceKey, &Conditions, Option<&Conditions>),
    was: Option<Time>,
    (lines, id): (&mut [Line], usize),
    funds: &mut Funds<'_>,
    context: Context<'_>,
) -> bool {
    if context.prices.fraud.is_empty() {
        return true;
    }
    // Each recipient of a message has a line, and whoever is called has not dialled.
    let called = lines[id].purpose.called.clone().filter(|_| !conditions.is_incoming());
    let other = (called != conditions.called).then(|| Conditions { called, ..conditions.clone() });
    let plan = funds.plan().map(Text::from);
    let facts = Facts {
        key,
        conditions: other.as_ref().unwrap_or(conditions),
        own,
        plan: plan.as_deref(),
        started: context.now,
        counts: None,
    };
    let fit = context
        .prices
        .guards(facts)
        .filter(|own| was.is_none_or(|then| context.now < then + own.within()));
    funds.screen(lines, id, fit, was.is_none() && !conditions.is_incoming())
}
