//! The conditions on which a service or a term applies, and the facts that they are held against.

use std::collections::BTreeMap;

use minicbor::{Decode, Encode};
use serde::Deserialize;

use crate::model::{
    Access, AnyOf, Conditions, Direction, Patterns, ServiceKey, Time, Trigger, Unit,
};

/// What must hold for a request. What is left out fits all.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Match {
    #[n(0)]
    pub(crate) context: Patterns,
    #[n(1)]
    pub(crate) rating_group: AnyOf<u32>,
    #[n(2)]
    pub(crate) service_identifier: AnyOf<u32>,
    #[n(3)]
    pub(crate) called: Patterns,
    #[n(4)]
    pub(crate) plan: AnyOf<String>,
    #[n(5)]
    pub(crate) qos_class: AnyOf<u32>,
    #[n(6)]
    pub(crate) access: AnyOf<Access>,
    #[n(7)]
    pub(crate) location: Patterns,
    #[n(8)]
    pub(crate) visited_network: Patterns,
    #[n(9)]
    pub(crate) direction: AnyOf<Direction>,
    /// Any other AVPs, by name or by a path of names.
    #[n(10)]
    pub(crate) avp: BTreeMap<String, Patterns>,
}

/// All that a choice may depend on.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Facts<'a> {
    pub(crate) key: &'a ServiceKey,
    pub(crate) conditions: &'a Conditions,
    /// The class, the access and the AVPs of this service alone, which go before the session's.
    pub(crate) own: Option<&'a Conditions>,
    pub(crate) plan: Option<&'a str>,
    /// When the session started, which decides among a deck's dated rows.
    pub(crate) started: Time,
    /// Events or money, if that is what the client counts.
    pub(crate) counts: Option<Unit>,
}

impl Match {
    /// The changes that could make it fit, or stop fitting.
    pub(crate) fn triggers(&self) -> impl Iterator<Item = Trigger> {
        let unused = [
            self.visited_network.0.is_empty(),
            self.qos_class.0.is_empty(),
            self.location.0.is_empty(),
            self.access.0.is_empty(),
        ];
        let triggers = [Trigger::ServingNode, Trigger::Qos, Trigger::Location, Trigger::Access];
        triggers.into_iter().zip(unused).filter(|(_, unused)| !unused).map(|(trigger, _)| trigger)
    }

    pub(crate) fn fits(&self, Facts { key, conditions, own, plan, .. }: Facts<'_>) -> bool {
        let own = own.unwrap_or(conditions);
        let avp = |name| own.avps.get(name).or_else(|| conditions.avps.get(name));
        self.rating_group.has(key.rating_group.as_ref())
            && self.service_identifier.fits(|id| key.identifiers.contains(id))
            && self.plan.fits(|wanted| plan == Some(wanted))
            && self.qos_class.has(own.qos_class.or(conditions.qos_class).as_ref())
            && self.access.has(own.access.or(conditions.access).as_ref())
            && self.direction.has(conditions.direction.as_ref())
            && self.avp.iter().all(|(name, wanted)| wanted.matches(avp(name).map(String::as_str)))
            && self.context.matches(conditions.context.as_deref())
            && self.called.matches(conditions.called.as_deref())
            && self.location.matches(conditions.location.as_deref())
            && self.visited_network.matches(conditions.visited_network.as_deref())
    }
}
