//! A partner's subscriber who uses our services.

use minicbor::{Decode, Encode};

use super::{AccountId, Identity};

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Roamer {
    /// Of the home.
    #[n(0)]
    pub(crate) realm: String,
    /// The identity by which we know the roamer.
    #[n(1)]
    pub(crate) user: Identity,
    /// All that the first request named. The home may know the roamer by any of them.
    #[cbor(n(3), default)]
    pub(crate) identities: Vec<Identity>,
}

impl Roamer {
    pub(crate) fn id(&self) -> AccountId {
        AccountId::of_roamer(&self.realm, &self.user)
    }
}
