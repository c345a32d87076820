//! Services without Diameter: their credentials, and requests that carry an idempotency key.

use minicbor::{Decode, Encode};

use super::accounts::key_reused;
use super::ledger::{Ledger, Receipt};
use super::{EngineError, Result, keys};
use crate::model::{AccountId, CreditReply, CreditRequest, RequestKind, Time};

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
#[derive(Encode, Decode)]
pub(crate) struct Keyed {
    #[n(0)]
    pub(crate) service: AccountId,
    #[n(1)]
    pub(crate) key: String,
    #[n(2)]
    pub(crate) digest: String,
}

#[derive(Encode, Decode)]
pub(crate) enum AccessChange {
    #[n(0)]
    Token(#[n(0)] Option<String>),
    #[n(1)]
    Interrupt(#[n(0)] Option<Interrupt>),
    #[n(2)]
    Revoke,
}

impl Ledger {
    pub(super) fn change_access(&mut self, service: AccountId, change: AccessChange) -> Result<()> {
        let mut access = self.services.get(&*self.store, &service)?.unwrap_or_default();
        match change {
            AccessChange::Token(digest) => access.token_digest = digest,
            AccessChange::Interrupt(interrupt) => access.interrupt = interrupt,
            AccessChange::Revoke => access = ServiceAccess::default(),
        }
        self.services.put(service, access);
        Ok(())
    }

    /// The key takes the place of the request's number.
    pub(super) fn credit_keyed(
        &mut self,
        mut request: CreditRequest,
        keyed: Keyed,
        now: Time,
    ) -> Result<CreditReply> {
        let memory_key = keys::of_service(&keyed.service, keyed.key.as_bytes());
        match self.receipts.get(&*self.store, &memory_key)?.and_then(|first| first.at(now)) {
            Some(Receipt::Credit(digest, first)) if digest == keyed.digest => return Ok(first),
            Some(_) => return Err(key_reused(&keyed.key)),
            None => {}
        }
        if let Some(session) = self.session(&request.session, now)? {
            if request.kind == RequestKind::Initial && session.has_begun() {
                return Err(EngineError::Conflict(format!(
                    "the session {:?} has been started already",
                    request.session.to_string()
                )));
            }
            request.number = session.next_number();
        }
        let reply = self.credit(&request, now)?;
        self.receipts
            .put(memory_key, self.for_a_while(Receipt::Credit(keyed.digest, reply.clone()), now));
        Ok(reply)
    }
}
