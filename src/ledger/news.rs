//! What a command tells the sessions that it does not touch itself.

use minicbor::{Decode, Encode};

use crate::aggregator::Shortfall;
use crate::model::{AccountId, Identity, SessionId};

/// A change that open sessions must hear of once the command is done. `by` is the session that
/// has made it, and so knows.
#[derive(Clone, Encode, Decode)]
pub(crate) enum News {
    /// Whatever the account uses or pays for would now be granted on other terms.
    #[n(0)]
    Terms {
        #[n(0)]
        account: AccountId,
        #[n(1)]
        by: Option<SessionId>,
    },
    /// The account has bought this bundle of the catalog.
    #[n(1)]
    Bought(#[n(0)] AccountId, #[n(1)] String),
    #[n(2)]
    Suspended(#[n(0)] AccountId),
    /// The limits of this group have changed.
    #[n(3)]
    Group(#[n(0)] AccountId),
    /// The operator has given the account more.
    #[n(4)]
    ToppedUp(#[n(0)] AccountId),
    /// Some of what was held is free again.
    #[n(5)]
    Freed {
        #[n(0)]
        payer: AccountId,
        #[n(1)]
        by: Option<SessionId>,
    },
    /// A session has got less than it could have had with more funds.
    #[n(6)]
    Short {
        #[n(0)]
        payer: AccountId,
        #[n(1)]
        by: Option<SessionId>,
        #[n(2)]
        shortfall: Option<Shortfall>,
    },
    /// The composites of this subscriber have changed.
    #[n(7)]
    Composites(#[n(0)] AccountId),
    /// It is suspended from what is chargeable.
    #[n(8)]
    Restricted(#[n(0)] AccountId),
    #[n(9)]
    Blocked(#[n(0)] AccountId, #[n(1)] Identity),
}

impl News {
    /// The account, if the news is also for the sessions of others that it pays for.
    pub(super) fn payer(&self) -> Option<&AccountId> {
        match self {
            Self::Terms { account, .. } | Self::Bought(account, _) => Some(account),
            Self::Suspended(account) | Self::Restricted(account) | Self::ToppedUp(account) => {
                Some(account)
            }
            Self::Freed { payer, .. } | Self::Short { payer, .. } => Some(payer),
            Self::Group(_) | Self::Blocked(..) | Self::Composites(_) => None,
        }
    }
}
