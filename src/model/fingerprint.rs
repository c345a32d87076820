//! Tells the repeat of a request from another request under the same number (rule 4).

use minicbor::{Decode, Encode};
use xxhash_rust::xxh3::xxh3_64_with_seed as hash;

use super::{CreditRequest, Quantities, RequestKind, ServiceRequest};

/// The bits for the type and action, for the subscriber, and for the usage.
const KIND: u64 = 0b111;
const SUBSCRIBER: u64 = u32::MAX as u64 & !KIND;
const USAGE: u64 = !(KIND | SUBSCRIBER);

/// It is stored, so its hash must never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct Fingerprint(#[n(0)] u64);

fn of_usage(service: &ServiceRequest, is_event: bool) -> u64 {
    let size = service.asked.filter(|_| is_event).unwrap_or_default();
    let usage = size + service.used.unwrap_or_default();
    if usage.is_empty() && !is_event {
        return 0;
    }
    let Quantities { seconds, octets, events, money } = usage;
    let group = service.key.rating_group.map_or(u64::MAX, u64::from);
    let numbers = [seconds.0, octets.0, events.0, money.0, group].map(u64::to_le_bytes);
    let identifiers = service.key.identifiers.iter().map(|id| u64::from(*id));
    hash(numbers.as_flattened(), identifiers.sum())
}

impl Fingerprint {
    /// Identities and services may come in any order.
    pub(crate) fn of(request: &CreditRequest) -> Self {
        let (kind, is_event) = match request.kind {
            RequestKind::Initial => (0, false),
            RequestKind::Update => (1, false),
            RequestKind::Termination => (2, false),
            RequestKind::Event(action) => (3 + action as u64, true),
        };
        let names = request.identities.iter().map(|identity| hash(identity.as_ref(), 0));
        let usage = request.services.iter().map(|service| of_usage(service, is_event));
        let [names, usage] = [names.fold(0, u64::wrapping_add), usage.fold(0, u64::wrapping_add)];
        Self(kind | names & SUBSCRIBER | usage & USAGE)
    }

    /// A client may count its usage anew when it sends a request again, and need name nobody.
    pub(crate) fn fits(self, repeat: &CreditRequest) -> bool {
        let other = Self::of(repeat);
        let are_named = self.0 & SUBSCRIBER != 0 && other.0 & SUBSCRIBER != 0;
        let compared = KIND
            | if are_named { SUBSCRIBER } else { 0 }
            | if repeat.is_retransmitted { 0 } else { USAGE };
        (self.0 ^ other.0) & compared == 0
    }
}
