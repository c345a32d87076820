//! What an idempotency key was first used for.

use minicbor::{Decode, Encode};

use super::error::LedgerError;
use crate::aggregator::Record;
use crate::balance::{Bundle, Transaction};
use crate::model::{Amount, CreditReply, Invalid, Serial, Time};

#[derive(Clone, Encode, Decode)]
pub(super) enum Receipt {
    #[n(0)]
    Transaction(#[n(0)] Transaction),
    #[n(1)]
    Purchase(#[n(0)] Purchase),
    /// The digest of a service's request, and its reply.
    #[n(2)]
    Credit(#[n(0)] String, #[n(1)] CreditReply),
    /// A one-off fee's reason and amount, and its record.
    #[n(3)]
    Fee(#[n(0)] (String, Amount), #[n(1)] Box<Record>),
    /// The record and the amount that an operator has asked for, and the refund's record.
    #[n(4)]
    Refund(#[n(0)] (Serial, Option<Amount>), #[n(1)] Serial),
}

/// A request for a bundle, and the bundle that it brought.
#[derive(Clone, Encode, Decode)]
pub(super) struct Purchase {
    #[n(0)]
    pub(super) expires: Option<Time>,
    #[n(1)]
    pub(super) bundle: Bundle,
}

pub(super) fn key_reused(key: &str) -> LedgerError {
    Invalid(format!("the Idempotency-Key {key:?} was used for another request; use a new key"))
        .into()
}
