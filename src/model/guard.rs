//! What a fraud rule bounds.

use std::time::Duration;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use xxhash_rust::xxh3::xxh3_64;

use super::{Amount, Text};

#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode, Serialize, Deserialize, ToSchema,
)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FraudAction {
    #[n(0)]
    #[default]
    Refuse,
    #[n(1)]
    Notify,
    #[n(2)]
    Suspend,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Bound {
    #[n(0)]
    Spend,
    #[n(1)]
    Count,
    #[n(2)]
    Concurrent,
}

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Guard {
    #[n(0)]
    pub(crate) id: Text,
    #[n(1)]
    pub(crate) within_seconds: u64,
    #[n(2)]
    pub(crate) action: FraudAction,
    #[n(3)]
    pub(crate) spend: Option<Amount>,
    #[n(4)]
    pub(crate) count: Option<u32>,
    #[n(5)]
    pub(crate) concurrent: Option<u32>,
}

impl Guard {
    /// What an account counts it under.
    pub(crate) fn key(&self) -> u32 {
        (xxh3_64(self.id.as_bytes()) >> 32) as u32
    }

    pub(crate) fn within(&self) -> Duration {
        Duration::from_secs(self.within_seconds)
    }
}
