//! The words that every other module shares: amounts, units, identities, time, and the
//! [`CreditRequest`] and [`CreditReply`] that pass between the edges and the core.

mod amount;
mod calendar;
mod composed;
mod conditions;
mod cost;
mod currency;
mod dialect;
mod exact;
mod few;
mod fingerprint;
mod guard;
mod history;
mod identity;
mod ladder;
pub(crate) mod limits;
mod month;
mod nas;
mod number_range;
mod numbering;
mod password;
mod pattern;
mod patterns;
mod percent;
mod reply;
mod request;
mod reserved;
mod roamer;
mod serial;
mod shared;
mod sought;
mod tax;
mod text;
mod time;
mod unit_price;
mod units;

pub(crate) use amount::Amount;
pub(crate) use calendar::{Cycle, Lifetime, Zone};
pub(crate) use composed::Composed;
pub(crate) use conditions::{Access, Conditions, Direction};
pub(crate) use cost::Cost;
pub(crate) use currency::Currency;
pub(crate) use dialect::{Dialect, Needs};
pub(crate) use exact::Exact;
pub(crate) use few::Few;
pub(crate) use fingerprint::Fingerprint;
pub(crate) use guard::{Bound, FraudAction, Guard};
pub(crate) use history::{History, Run, Setting};
pub(crate) use identity::{AccountId, Identity, IdentityKind, PaymentId, SessionId};
pub(crate) use ladder::{Foothold, Ladder, Pricer, Rung};
pub(crate) use month::Month;
pub(crate) use nas::{Abilities, Allowance, Nas, NasEvent, NasReport, Pair, TallyKey, Verdict};
pub(crate) use numbering::Numbering;
pub(crate) use password::Password;
pub(crate) use pattern::{AnyOf, Pattern};
pub(crate) use patterns::Patterns;
pub(crate) use percent::Percent;
pub(crate) use reply::{
    Advice, CreditReply, FinalAction, Grant, Pool, Refusal, ServiceReply, Trigger,
};
pub(crate) use request::Chosen;
pub(crate) use request::{
    Action, CompositeOrder, CreditRequest, Origin, Refund, RequestKind, ServiceKey, ServiceRequest,
};
pub(crate) use reserved::Reserved;
pub(crate) use roamer::Roamer;
pub(crate) use serial::{Serial, Serials};
pub(crate) use shared::{Digest, Shared};
pub(crate) use sought::{Sought, fold};
pub(crate) use tax::{Invoicing, TaxMode};
pub(crate) use text::Text;
pub(crate) use time::Time;
pub(crate) use unit_price::UnitPrice;
pub(crate) use units::{Quantities, Unit, Units};

/// Text that is not the value that it should be. The message names the text and the way out.
#[derive(Debug, Clone, PartialEq, Eq, minicbor::Encode, minicbor::Decode, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Invalid(#[n(0)] pub(crate) String);

/// Reads and writes a type in JSON and TOML as the string that `FromStr` and `Display` use.
macro_rules! serde_as_text {
    ($name:ty) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(from)?;
                text.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

/// Stores a type as the string that `FromStr` and `Display` use.
macro_rules! cbor_as_text {
    ($name:ty) => {
        impl<C> minicbor::Encode<C> for $name {
            fn encode<W: minicbor::encode::Write>(
                &self,
                to: &mut minicbor::Encoder<W>,
                _: &mut C,
            ) -> Result<(), minicbor::encode::Error<W::Error>> {
                to.str(&self.to_string())?.ok()
            }
        }

        impl<C> minicbor::Decode<'_, C> for $name {
            fn decode(
                from: &mut minicbor::Decoder<'_>,
                _: &mut C,
            ) -> Result<Self, minicbor::decode::Error> {
                from.str()?.parse().map_err(minicbor::decode::Error::message)
            }
        }
    };
}
pub(crate) use cbor_as_text;

/// Describes a type in the OpenAPI document as a string.
macro_rules! schema_as_text {
    ($name:ty, $description:literal, $example:literal) => {
        impl utoipa::PartialSchema for $name {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                utoipa::openapi::ObjectBuilder::new()
                    .schema_type(utoipa::openapi::Type::String)
                    .description(Some($description))
                    .examples([$example])
                    .into()
            }
        }

        impl utoipa::ToSchema for $name {}
    };
}
pub(crate) use schema_as_text;

/// Stores an `i128`, which CBOR lacks, as an integer where it fits one and as 16 bytes otherwise.
pub(crate) mod wide {
    use minicbor::{Decoder, Encoder, data::Type};

    pub(crate) fn encode<C, W: minicbor::encode::Write>(
        value: &i128,
        to: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        match i64::try_from(*value) {
            Ok(narrow) => to.i64(narrow)?.ok(),
            Err(_) => to.bytes(&value.to_be_bytes())?.ok(),
        }
    }

    pub(crate) fn decode<C>(
        from: &mut Decoder<'_>,
        _: &mut C,
    ) -> Result<i128, minicbor::decode::Error> {
        if from.datatype()? != Type::Bytes {
            return from.i64().map(i128::from);
        }
        let bytes = from.bytes()?.try_into().map_err(minicbor::decode::Error::message)?;
        Ok(i128::from_be_bytes(bytes))
    }
}

/// Settings under which a property test tries the same cases every time.
#[cfg(test)]
pub(crate) fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(8506);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
