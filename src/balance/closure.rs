//! The end of an account.

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::model::{AccountId, Amount, Time};

/// What becomes of the balance.
#[derive(
    Debug, Clone, Copy, PartialEq, Encode, Decode, Serialize, Deserialize, ToSchema, clap::ValueEnum,
)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Disposal {
    /// What is left goes to the holder. A debt stays
    #[n(0)]
    PayOut,
    /// What is left is given up, and so is a debt
    #[n(1)]
    WriteOff,
}

#[derive(
    Debug, Clone, Copy, PartialEq, PartialOrd, Default, Encode, Decode, Serialize, ToSchema,
)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ClosureStage {
    #[n(0)]
    #[default]
    Scheduled,
    /// It is refused, and waits for its sessions to end and its lines to go.
    #[n(1)]
    Closing,
    #[n(2)]
    Closed,
    /// An erasure has begun. If it has broken off, asking again completes it.
    #[n(3)]
    Erasing,
    #[n(4)]
    Erased,
}

#[derive(Debug, Clone, Default, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Closure {
    #[n(0)]
    pub(crate) stage: ClosureStage,
    #[n(1)]
    pub(crate) at: Time,
    #[n(2)]
    pub(crate) balance: Option<Disposal>,
    #[n(3)]
    pub(crate) reason: Option<String>,
    /// The id that an erasure is giving it.
    #[n(4)]
    #[serde(skip)]
    pub(crate) alias: Option<AccountId>,
    /// The debt that was written off. What is given back later pays that first.
    #[n(5)]
    #[serde(skip)]
    pub(crate) forgiven: Amount,
}
