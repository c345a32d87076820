//! Why a command was not done.

use minicbor::{Decode, Encode};

use super::place::Clue;
use crate::model::{AccountId, Invalid, Refusal};
use crate::store::StoreError;

#[derive(Debug, Clone, Encode, Decode, thiserror::Error)]
pub(crate) enum LedgerError {
    #[error("there is no account {:?}", .0.to_string())]
    #[n(0)]
    NoAccount(#[n(0)] AccountId),
    #[error("{0}")]
    #[n(1)]
    NotFound(#[n(0)] String),
    #[error("{0}")]
    #[n(2)]
    Conflict(#[n(0)] String),
    #[error("{0}")]
    #[n(3)]
    NoCredit(#[n(0)] String),
    #[error("asking the partner has failed: {0}")]
    #[n(4)]
    Partner(#[n(0)] String),
    #[error("{1}")]
    #[n(5)]
    Refused(#[n(0)] Refusal, #[n(1)] String),
    #[error(transparent)]
    #[n(6)]
    Invalid(
        #[n(0)]
        #[from]
        Invalid,
    ),
    #[error("the store failed: {0}")]
    #[n(7)]
    Store(#[n(0)] StoreError),
    #[error("the server is stopping")]
    #[n(8)]
    Stopped,
    /// It may or may not have been done, and should be asked for again.
    #[error("{0}")]
    #[n(9)]
    Unavailable(#[n(0)] String),
    /// Nothing was done. The command is for the partition that has this, or else must be searched for.
    #[error("the request is for another partition")]
    #[n(10)]
    Misplaced(#[n(0)] Option<Clue>),
    /// Nothing was done that a repeat would do again.
    #[error("the partition has gone to another node")]
    #[n(11)]
    HandedOver,
}

pub(crate) type Result<T> = std::result::Result<T, LedgerError>;

// Not by `#[from]`, with which a chain of causes would show the message twice.
impl From<StoreError> for LedgerError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}
