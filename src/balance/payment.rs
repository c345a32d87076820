//! Money that has left a payer for an assertion, and what has become of it.

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::Book;
use crate::model::{AccountId, Amount, PaymentId, Time};

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Payment {
    #[n(0)]
    pub(crate) id: PaymentId,
    #[n(1)]
    pub(crate) payer: AccountId,
    #[n(2)]
    pub(crate) amount: Amount,
    #[n(3)]
    pub(crate) issued: Time,
    /// From then on it cannot be spent.
    #[n(4)]
    pub(crate) expires: Time,
    #[n(5)]
    pub(crate) state: PaymentState,
    /// For whom it was validated.
    #[n(6)]
    pub(crate) payee: Option<AccountId>,
    /// The payer's limits that it counts towards.
    #[cbor(n(7), default)]
    #[serde(skip)]
    pub(crate) counted: Vec<Book>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PaymentState {
    #[n(0)]
    Open,
    /// Its payee may have it reimbursed, at any time.
    #[n(1)]
    Spent,
    /// It pays for a session that is open.
    #[n(2)]
    InUse,
    /// Its payee is about to be credited.
    #[n(3)]
    Owed,
    #[n(4)]
    Reimbursed,
    /// It has paid for a session or an event, or has gone into a token call.
    #[n(5)]
    Used,
    /// It expired unspent, and its payer has the money again.
    #[n(6)]
    Returned,
}

impl Payment {
    pub(crate) fn open(
        id: PaymentId,
        payer: AccountId,
        amount: Amount,
        issued: Time,
        expires: Time,
    ) -> Self {
        Self {
            id,
            payer,
            amount,
            issued,
            expires,
            state: PaymentState::Open,
            payee: None,
            counted: Vec::new(),
        }
    }

    pub(crate) fn is_in_flight(&self) -> bool {
        use PaymentState::{InUse, Open, Owed, Spent};
        matches!(self.state, Open | Spent | InUse | Owed)
    }

    pub(crate) fn can_be_spent(&self, now: Time) -> bool {
        self.state == PaymentState::Open && now < self.expires
    }
}
