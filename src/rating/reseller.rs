//! A reseller: who pays wholesale for its customers' usage, and by which tariffs.

use minicbor::{Decode, Encode};

use crate::model::AccountId;

/// Services by their ids or types, each with an index into the price list's tariffs.
#[derive(Debug, Clone, Default, Encode, Decode)]
#[cbor(transparent)]
pub(crate) struct ServiceTariffs(#[n(0)] pub(crate) Vec<(String, usize)>);

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Reseller {
    #[n(0)]
    pub(crate) id: String,
    #[n(1)]
    pub(crate) account: AccountId,
    #[n(2)]
    pub(crate) wholesale: ServiceTariffs,
    /// What its customers pay in place of the services' own tariffs.
    #[n(3)]
    pub(crate) retail: ServiceTariffs,
}
