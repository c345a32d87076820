//! What a request has to do with other organisations.

use minicbor::{Decode, Encode};

use super::{Amount, Identity, Refusal};

/// A partner's user, here.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Guest {
    #[n(0)]
    pub(crate) realm: String,
    #[n(1)]
    pub(crate) user: Identity,
    /// Its home reserves the money. Otherwise only the partner's credit limit holds.
    #[n(2)]
    pub(crate) online: bool,
}

/// What a guest's home has said to one request.
#[derive(Debug, Clone, Copy, Encode, Decode)]
pub(crate) struct Funding {
    /// What the session may cost in all.
    #[n(0)]
    pub(crate) budget: Amount,
    /// Any other refusal than for lack of credit.
    #[n(1)]
    pub(crate) refusal: Option<Refusal>,
    /// The home may hold money for the session, and so must hear of its end.
    #[n(2)]
    pub(crate) may_hold: bool,
}

/// Where one of our users is, and for what.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Visit {
    #[n(0)]
    pub(crate) realm: String,
    /// The partner's names for the service, and for its type.
    #[n(1)]
    pub(crate) service: String,
    #[n(2)]
    pub(crate) kind: Option<String>,
    #[n(3)]
    pub(crate) is_event: bool,
}

/// A partner's request about one of our users.
#[derive(Debug, Clone, Copy, Encode, Decode)]
pub(crate) struct PartnerClaim {
    /// All that the use has cost so far; negative for a refund. So a repeat adds nothing.
    #[n(0)]
    pub(crate) total: Amount,
    /// What is to be reserved beyond that.
    #[n(1)]
    pub(crate) asked: Amount,
    /// In the last request: the number of the partner's inter-domain record.
    #[n(2)]
    pub(crate) sequence: Option<u64>,
    /// The most that we pay this partner for one session.
    #[n(3)]
    pub(crate) cap: Amount,
}
