//! One service of a request may be priced in parts, each of which is a service of its own here.

use std::borrow::Cow;

use minicbor::{Decode, Encode};

use crate::model::{Conditions, Quantities, Unit, Units};
use crate::rating::Tariff;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
#[cbor(flat)]
pub(super) enum Part {
    #[default]
    #[n(0)]
    Main,
    /// The octets under a tariff that adds time and volume.
    #[n(1)]
    Volume,
    /// One of a message's further recipients.
    #[n(2)]
    Recipient(#[n(0)] usize),
}

impl Part {
    /// Those beside the main one, which has this `tariff` if it has any.
    pub(super) fn further(
        tariff: Option<&Tariff>,
        conditions: &Conditions,
    ) -> impl Iterator<Item = Self> + use<> {
        let volume = tariff.and_then(|tariff| tariff.volume).map(|_| Self::Volume);
        // A client that names money has priced all recipients itself.
        let recipients = (conditions.recipients.as_ref())
            .filter(|_| tariff.is_none_or(|tariff| tariff.unit != Unit::Money));
        volume.into_iter().chain((0..recipients.map_or(0, Vec::len)).map(Self::Recipient))
    }

    pub(super) fn conditions(self, all: &Conditions) -> Cow<'_, Conditions> {
        let Self::Recipient(place) = self else { return Cow::Borrowed(all) };
        let called = all.recipients.iter().flatten().nth(place).cloned();
        Cow::Owned(Conditions { called, ..all.clone() })
    }

    /// Recipients share a count of messages, and each gets at least one. A size is that of each copy.
    pub(super) fn share(all: Quantities, conditions: &Conditions) -> Quantities {
        Quantities { events: Units(all.events.0.div_ceil(conditions.recipient_count())), ..all }
    }

    /// Its part of a count in which each copy is one. The first recipients are taken to have got theirs.
    pub(super) fn copies(self, all: Quantities, conditions: &Conditions) -> Quantities {
        let later = match self {
            Self::Recipient(place) => place as u64 + 1,
            Self::Main | Self::Volume => 0,
        };
        Self::share(Quantities { events: all.events - Units(later), ..all }, conditions)
    }

    /// What a client that has `asked` is told, when each recipient is granted `each`.
    pub(super) fn in_all(
        unit: Unit,
        each: Units,
        asked: Quantities,
        conditions: &Conditions,
    ) -> Units {
        let count = conditions.recipient_count();
        match unit {
            Unit::Event if count > 1 && !asked.events.is_zero() => {
                each.times(count).min(asked.events)
            }
            Unit::Event => each.times(count),
            _ => each,
        }
    }
}
