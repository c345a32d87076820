//! Holding a line against the catalog's fraud rules.

use super::context::Context;
use crate::balance::{Funds, Line};
use crate::model::{Conditions, ServiceKey, Text, Time};
use crate::rating::Facts;

#[derive(Clone, Copy)]
pub(super) enum Use {
    /// A call, or so many events.
    Attempts(u32),
    /// It is over. Only its price counts, and only for the rules that reach so far back.
    Was(Time),
}

/// Says false if a rule refuses the line.
pub(super) fn admits(
    (key, conditions, own): (&ServiceKey, &Conditions, Option<&Conditions>),
    what: Use,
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
    let guards = context.prices.guards(facts);
    match what {
        Use::Was(then) => {
            funds.screen(lines, id, guards.filter(|own| context.now < then + own.within()), 0)
        }
        Use::Attempts(count) => {
            funds.screen(lines, id, guards, if conditions.is_incoming() { 0 } else { count })
        }
    }
}
