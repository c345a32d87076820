//! What is taken out of a history before it is compared at home and roaming, and why.

use super::catalog::{MEETINGS, PLANS};
use super::history::{Act, Item, OVERRUN, Step, Who};
use super::network::POLICY;
use crate::model::Unit;

/// What has happened so far.
#[derive(Default)]
struct Past {
    calls: Vec<usize>,
    /// Those during which the payer or the limits have changed.
    changed: Vec<usize>,
    has_payer: bool,
    is_suspended: bool,
    was_stopped: bool,
}

impl Past {
    fn note(&mut self, act: &Act) {
        match *act {
            Act::Start(call, ..) => self.calls.push(call),
            Act::End(call, _) => self.calls.retain(|open| *open != call),
            Act::Profile { has_payer, .. } if has_payer != self.has_payer => {
                self.has_payer = has_payer;
                self.changed.extend(&self.calls);
            }
            Act::Limits(Who::Subscriber, _) => self.changed.extend(&self.calls),
            Act::Suspend(suspended) => {
                self.is_suspended = suspended;
                self.was_stopped |= suspended && !self.calls.is_empty();
            }
            _ => {}
        }
    }

    fn allow(&self, mut act: Act) -> Option<Act> {
        match &mut act {
            // The visited side's tariffs cannot go by the home's plan.
            Act::Plan(Some(plan)) => *plan = PLANS[0],
            // The visited side opens a composite without asking the home.
            Act::Compose(..) if self.is_suspended => return None,
            // A roamer's estimate is held on the partner's account.
            Act::Compose(_, name, _) if *name == MEETINGS[1] => *name = MEETINGS[0],
            // A home cannot stop a session for which it holds nothing, so that one could go on.
            Act::Suspend(false) if self.was_stopped && !self.calls.is_empty() => return None,
            Act::Start(call, _, items) | Act::Update(call, items) | Act::End(call, items) => {
                for Item(service, used, asked) in items {
                    // A roamer must report within the home's validity, even in a longer grant.
                    if service.unit() == Unit::Second {
                        *asked = asked.map(|asked| asked.min(POLICY.validity.as_secs()));
                    }
                    // No rule says whether the old terms or the new price usage that had no grant.
                    if self.changed.contains(call) {
                        *used = used.map(|used| used.min(OVERRUN));
                    }
                }
            }
            _ => {}
        }
        Some(act)
    }
}

pub(super) fn comparable(history: &[Step]) -> impl Iterator<Item = Act> {
    let mut past = Past::default();
    history
        .iter()
        .filter_map(move |step| past.allow(step.act.clone()).inspect(|act| past.note(act)))
}
