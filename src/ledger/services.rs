//! Services without Diameter: their credentials, and the keys that their requests carry.

use minicbor::{Decode, Encode};

use super::base::Base;
use super::cache::{Cache, Pending};
use crate::model::AccountId;
use crate::store::{Result, Table};

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(crate) struct ServiceAccess {
    /// The SHA-256 of its token, in hexadecimal.
    #[n(0)]
    pub(crate) token_digest: Option<String>,
    #[n(1)]
    pub(crate) interrupt: Option<Interrupt>,
}

/// How a service is told to stop: the papers' interruption service trigger.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Interrupt {
    #[n(0)]
    pub(crate) url: String,
    /// Signs the calls, so that only the server can make them.
    #[cbor(n(1), with = "minicbor::bytes")]
    pub(crate) key: Vec<u8>,
}

/// An idempotency key, and a digest of the request that it came with.
#[derive(Clone, Encode, Decode)]
pub(crate) struct Keyed {
    #[n(0)]
    pub(crate) service: AccountId,
    #[n(1)]
    pub(crate) key: String,
    #[n(2)]
    pub(crate) digest: String,
}

#[derive(Clone, Encode, Decode)]
pub(crate) enum AccessChange {
    #[n(0)]
    Token(#[n(0)] Option<String>),
    #[n(1)]
    Interrupt(#[n(0)] Option<Interrupt>),
    #[n(2)]
    Revoke,
}

pub(super) struct Services(Cache<AccountId, ServiceAccess>);

impl Default for Services {
    fn default() -> Self {
        Self(Cache::new(Table::Services, b"", 0))
    }
}

impl Services {
    pub(super) fn cache(&mut self) -> &mut dyn Pending {
        &mut self.0
    }

    pub(super) fn change(
        &mut self,
        base: &Base,
        service: AccountId,
        change: AccessChange,
    ) -> Result<()> {
        let mut access = self.0.get(&*base.store, &service)?.unwrap_or_default();
        match change {
            AccessChange::Token(digest) => access.token_digest = digest,
            AccessChange::Interrupt(interrupt) => access.interrupt = interrupt,
            AccessChange::Revoke => access = ServiceAccess::default(),
        }
        self.0.put(service, access);
        Ok(())
    }
}
