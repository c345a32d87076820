//! What is taken out of a history before it is compared at home and roaming, and why.

use super::catalog::{PLANS, Service, TV};
use super::history::{Act, Broker, Item, OVERRUN, Step, Who};
use super::network::POLICY;
use crate::model::Unit;

/// What has happened so far.
#[derive(Default)]
struct Past {
    /// The composites that have the home's sponsor.
    sponsored: Option<Vec<usize>>,
    calls: Vec<usize>,
    /// Those during which the payer or the limits have changed.
    changed: Vec<usize>,
    has_composed: bool,
    has_ended: bool,
    has_payer: bool,
    is_suspended: bool,
    was_stopped: bool,
    was_restricted: bool,
    has_channels: bool,
    /// A composite of the history has the visited side's sponsor.
    has_foreign_sponsor: bool,
}

fn is_adverts(item: &Item) -> bool {
    item.0 == Service::Adverts && item.2.is_some()
}

impl Past {
    fn note(&mut self, act: &Act) {
        self.has_composed |= matches!(act, Act::Compose(..));
        self.has_ended |= self.has_composed && matches!(act, Act::End(..) | Act::Wait(_));
        match *act {
            Act::Compose(id, TV, _) => self.sponsored.iter_mut().for_each(|all| all.push(id)),
            Act::Start(call, ..) => self.calls.push(call),
            Act::End(call, _) => self.calls.retain(|open| *open != call),
            Act::Profile { has_payer, .. } if has_payer != self.has_payer => {
                self.has_payer = has_payer;
                self.changed.extend(&self.calls);
            }
            Act::Limits(Who::Subscriber, _) => self.changed.extend(&self.calls),
            Act::Restrict | Act::Block(true) => {
                self.was_stopped |= !self.calls.is_empty();
                self.was_restricted |= matches!(act, Act::Restrict);
            }
            Act::Firm(firm) => self.has_channels |= firm.sessions.is_some(),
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
            Act::Plan(Some(plan)) if *plan == PLANS[1] => *plan = PLANS[0],
            Act::FirmPlan => return None,
            // A home is not asked about what the visited side's sponsor pays for.
            Act::Firm(firm) if self.has_foreign_sponsor => {
                (firm.bars_germany, firm.sessions) = (false, None)
            }
            Act::Restrict if self.has_foreign_sponsor => return None,
            // Abroad the partner's prices take the place of a reseller's.
            Act::Resell(..) => return None,
            // The visited side counts all tiers as the roamer's, since it knows no sponsor at home.
            Act::Compose(_, TV, components) if self.sponsored.is_some() => {
                components.retain(|own| *own != Service::Sms)
            }
            Act::Add(id, Service::Sms) if self.sponsored.iter().flatten().any(|own| own == id) => {
                return None;
            }
            // A home hears that a line is short with the next report, so a component gives way later.
            Act::Compose(_, _, components) if self.sponsored.is_some() => {
                components.retain(|own| *own != Service::Data)
            }
            Act::Add(_, Service::Data) if self.sponsored.is_some() => return None,
            // A home's composite keeps its own prices, but cannot make a partner keep theirs.
            Act::Reload { .. } if self.sponsored.is_some() && self.has_composed => return None,
            // A home cannot stop a session for which it holds nothing, so that one could go on.
            Act::Suspend(false) | Act::Block(false) | Act::Restrict
                if self.was_stopped && !self.calls.is_empty() =>
            {
                return None;
            }
            // A home learns of a session, and counts its channel, when that first asks for something.
            Act::Start(_, _, items) if self.has_channels && items.is_empty() => return None,
            Act::Start(call, _, items) | Act::Update(call, items) | Act::End(call, items) => {
                // Adverts that start again beside a film: a partner asks its home in between, and so
                // has the lower price at once. At home that comes with the report that is asked for.
                if self.sponsored.is_some() && self.has_ended && items.iter().any(is_adverts) {
                    let films = items.iter_mut().filter(|own| own.0 == Service::Film);
                    films.for_each(|Item(_, _, asked)| *asked = None);
                }
                for Item(service, used, asked) in items {
                    // A roamer must report within the home's validity, even in a longer grant.
                    if service.unit() == Unit::Second {
                        *asked = asked.map(|asked| asked.min(POLICY.validity.as_secs()));
                    }
                    // A home shows a partner no funds then, so usage past a grant is told 4012.
                    if self.was_restricted {
                        *used = used.map(|used| used.min(100));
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

pub(super) fn comparable(history: &[Step], broker: Broker) -> impl Iterator<Item = Act> {
    let has_tv = history.iter().any(|step| matches!(step.act, Act::Compose(_, TV, _)));
    let mut past = Past {
        sponsored: (broker == Broker::AtHome).then(Vec::new),
        has_foreign_sponsor: has_tv && broker == Broker::Visited,
        ..Past::default()
    };
    history
        .iter()
        .filter_map(move |step| past.allow(step.act.clone()).inspect(|act| past.note(act)))
}
