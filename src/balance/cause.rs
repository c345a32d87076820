//! Why a request was refused, with the figure that decided.

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use crate::model::{AccountId, Amount};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode, Serialize, ToSchema)]
#[cbor(index_only)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reason {
    #[n(0)]
    NoFunds,
    #[n(1)]
    MonthlyLimit,
    #[n(2)]
    SharedMonthlyLimit,
    #[n(3)]
    PeriodLimit,
    #[n(4)]
    SessionLimit,
    #[n(5)]
    EventLimit,
    #[n(6)]
    MaxSessions,
    #[n(7)]
    Suspended,
    /// The identity is.
    #[n(8)]
    Blocked,
    /// By an account's list.
    #[n(9)]
    Barred,
    #[n(10)]
    BarredByTariff,
    #[n(11)]
    NoTariff,
    #[n(12)]
    UnknownUser,
    /// By an operator, or with its composite.
    #[n(13)]
    Stopped,
    /// A limit of the server.
    #[n(14)]
    TooMany,
    /// A roamer's home has said no.
    #[n(15)]
    HomeRefused,
    #[n(16)]
    HomeUnreachable,
    #[n(17)]
    PaymentRefused,
    #[n(18)]
    NoTicket,
    /// A fraud rule.
    #[n(19)]
    Fraud,
    /// A RADIUS login had another than the account's, or the account has none.
    #[n(20)]
    WrongPassword,
}

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct Cause {
    #[n(0)]
    pub(crate) reason: Reason,
    /// Whose funds, limit, suspension or list it was: the subscriber's, a payer's, a sponsor's or a reseller's.
    #[n(1)]
    pub(crate) decided_by: Option<AccountId>,
    /// What the funds or the limit had left, and what the first step or the tariff's `minbalance` needed.
    #[n(2)]
    pub(crate) available: Option<Amount>,
    #[n(3)]
    pub(crate) needed: Option<Amount>,
    #[n(4)]
    pub(crate) limit: Option<Amount>,
    /// What open sessions held of the funds.
    #[n(5)]
    pub(crate) reserved: Option<Amount>,
    /// The name of the limits or of the fraud rule, the pattern that bars, the reason of the suspension, or the most sessions.
    #[n(6)]
    pub(crate) detail: Option<String>,
}

impl Cause {
    pub(crate) fn new(reason: Reason, by: Option<&AccountId>) -> Self {
        Self {
            reason,
            decided_by: by.cloned(),
            available: None,
            needed: None,
            limit: None,
            reserved: None,
            detail: None,
        }
    }

    pub(crate) fn with(self, detail: Option<impl ToString>) -> Self {
        Self { detail: detail.map(|own| own.to_string()), ..self }
    }
}
