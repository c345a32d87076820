//! Who uses a service, as its first request has identified them.

use minicbor::{Decode, Encode};

use crate::balance::Assertion;
use crate::model::{AccountId, Identity, Reserved, Roamer};

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
#[cbor(flat)]
pub(crate) enum Subscriber {
    /// One of ours, here or abroad.
    #[n(0)]
    Account(#[n(0)] AccountId),
    #[n(1)]
    Roamer(#[n(0)] Box<Roamer>),
    /// Whoever has shown a payment assertion.
    #[n(2)]
    Bearer(#[n(0)] Box<Assertion>),
}

impl Subscriber {
    /// The account that records name.
    pub(crate) fn account(&self) -> AccountId {
        match self {
            Self::Account(id) => id.clone(),
            Self::Roamer(roamer) => AccountId::of_partner(&roamer.realm),
            Self::Bearer(assertion) => assertion.account.clone(),
        }
    }

    /// The account under which its sessions, composites and latest charges are found.
    pub(crate) fn id(&self) -> AccountId {
        match self {
            Self::Roamer(roamer) => roamer.id(),
            _ => self.account(),
        }
    }

    pub(crate) fn roamer(&self) -> Option<&Roamer> {
        if let Self::Roamer(roamer) = self { Some(roamer) } else { None }
    }

    /// Whether an assertion pays: one of ours, or a partner's.
    pub(crate) fn is_bearer(&self) -> bool {
        matches!(self, Self::Bearer(_))
            || self.roamer().is_some_and(|own| Reserved::of(&own.user).is_some())
    }

    pub(super) fn guest(&self) -> Option<Identity> {
        self.roamer().map(|roamer| roamer.user.clone())
    }
}
