//! What a client says about the use, by which a service is chosen.

use std::collections::BTreeMap;

use minicbor::{Decode, Encode};
use serde::Deserialize;

use super::Text;

#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Conditions {
    /// The Service-Context-Id.
    #[n(0)]
    pub(crate) context: Option<Text>,
    /// A number in its international form, without the plus; or a name, such as an access point's.
    #[n(1)]
    pub(crate) called: Option<Text>,
    #[n(2)]
    pub(crate) qos_class: Option<u32>,
    #[n(3)]
    pub(crate) access: Option<Access>,
    #[n(4)]
    pub(crate) location: Option<String>,
    #[n(5)]
    pub(crate) visited_network: Option<String>,
    #[n(6)]
    pub(crate) direction: Option<Direction>,
    /// The service's id, where the client names it instead of having it chosen.
    #[n(7)]
    pub(crate) service: Option<String>,
    /// The network's own name for the call or the bearer, which its accounting records share.
    #[n(8)]
    pub(crate) charging_id: Option<String>,
    /// Those other AVPs that the catalog matches on, by name.
    #[n(9)]
    pub(crate) avps: BTreeMap<String, String>,
    /// Those of a message beside `called`, if it has several. Format 1 has something else at 10.
    #[n(11)]
    pub(crate) recipients: Option<Vec<Text>>,
    /// The caller's number in its international form.
    #[n(12)]
    pub(crate) calling: Option<Text>,
    /// The composite that the client says it is part of.
    #[n(13)]
    pub(crate) composite: Option<Box<str>>,
    /// The service for which the subscriber has shown a ticket.
    #[n(14)]
    pub(crate) ticket: Option<Box<str>>,
    /// The realm of the client, if that is a partner which speaks plain Credit-Control.
    #[n(15)]
    pub(crate) partner: Option<Box<str>>,
    /// The outgoing one, or else the incoming.
    #[n(16)]
    pub(crate) trunk_group: Option<Box<str>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Deserialize, clap::ValueEnum)]
#[cbor(index_only)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Access {
    #[n(0)]
    Geran,
    #[n(1)]
    Utran,
    #[n(2)]
    Eutran,
    #[n(3)]
    Nr,
    #[n(4)]
    NbIot,
    #[n(5)]
    LteM,
    #[n(6)]
    Wlan,
    #[n(7)]
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Deserialize, clap::ValueEnum)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Direction {
    #[n(0)]
    #[serde(alias = "outgoing")]
    Originating,
    #[n(1)]
    #[serde(alias = "incoming")]
    Terminating,
    #[n(2)]
    Forwarding,
}

impl Conditions {
    pub(crate) fn is_incoming(&self) -> bool {
        self.direction == Some(Direction::Terminating)
    }

    pub(crate) fn recipient_count(&self) -> u64 {
        1 + self.recipients.as_ref().map_or(0, |further| further.len() as u64)
    }

    /// Takes over what `newer` says, and keeps the rest: clients say most things only once.
    /// Says whether that changed anything.
    pub(crate) fn update(&mut self, newer: &Self) -> bool {
        fn take<T: Clone + PartialEq>(old: &mut Option<T>, new: &Option<T>) -> bool {
            let differs = new.is_some() && old != new;
            if differs {
                old.clone_from(new);
            }
            differs
        }
        let avps_differ = newer.avps.iter().any(|(name, value)| self.avps.get(name) != Some(value));
        if avps_differ {
            self.avps.extend(newer.avps.clone());
        }
        avps_differ
            | take(&mut self.context, &newer.context)
            | take(&mut self.called, &newer.called)
            | take(&mut self.calling, &newer.calling)
            | take(&mut self.qos_class, &newer.qos_class)
            | take(&mut self.access, &newer.access)
            | take(&mut self.location, &newer.location)
            | take(&mut self.visited_network, &newer.visited_network)
            | take(&mut self.direction, &newer.direction)
            | take(&mut self.service, &newer.service)
            | take(&mut self.charging_id, &newer.charging_id)
            | take(&mut self.recipients, &newer.recipients)
            | take(&mut self.composite, &newer.composite)
            | take(&mut self.ticket, &newer.ticket)
            | take(&mut self.partner, &newer.partner)
            | take(&mut self.trunk_group, &newer.trunk_group)
    }
}
