//! Tickets: the server's word, for a short while and for one service, that a subscriber has signed in.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine as _};

use crate::model::{CreditRequest, Identity, Invalid, Time};

const LIFETIME: Duration = Duration::from_secs(300);

/// A ticket says all that it stands for and is sealed, so nothing is stored.
#[derive(Debug)]
pub(crate) struct Tickets(hmac::Key);

impl Tickets {
    /// `secret` is the same on all nodes.
    pub(crate) fn new(secret: &str) -> Self {
        let own = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), b"tickets");
        Self(hmac::Key::new(hmac::HMAC_SHA256, own.as_ref()))
    }

    pub(crate) fn issue(&self, user: &Identity, service: &str, now: Time) -> String {
        let until = Time::from_seconds((now + LIFETIME).seconds());
        let said = serde_json::json!([user, service, until]).to_string();
        format!("{}.{}", BASE64.encode(&said), BASE64.encode(hmac::sign(&self.0, said.as_bytes())))
    }

    /// Has a ticket name the subscriber of a request. The ledger sees whether it has expired,
    /// since a repeat must get its first answer even then.
    pub(crate) fn show(&self, ticket: &str, request: &mut CreditRequest) -> Result<(), Invalid> {
        let read = || {
            let (said, seal) = ticket.trim().split_once('.')?;
            let said = BASE64.decode(said).ok()?;
            hmac::verify(&self.0, &said, &BASE64.decode(seal).ok()?).ok()?;
            serde_json::from_slice::<(Identity, Box<str>, Time)>(&said).ok()
        };
        let (user, service, until) =
            read().ok_or(Invalid("the ticket is not one that this server gave".into()))?;
        (request.identities, request.conditions.ticket, request.ticket_until) =
            (vec![user], Some(service), Some(until));
        Ok(())
    }
}
