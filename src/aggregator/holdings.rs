//! All of one subscriber that a command may change, and what a request leaves to be stored.

use super::call::Call;
use super::claim::Refunded;
use super::composite::Composite;
use super::record::Record;
use super::shortfall::Shortfall;
use super::subscriber::Subscriber;
use crate::balance::{Funds, Line};
use crate::model::{CreditReply, CreditRequest, Identity, Refusal, ServiceReply};

pub(crate) struct Holdings<'a> {
    pub(crate) subscriber: Subscriber,
    pub(crate) funds: Funds<'a>,
    /// Those that have no record yet.
    pub(crate) composites: Vec<Composite>,
    /// The records that the command has written. One that has late usage has only the new charges.
    pub(crate) records: Vec<Record>,
    /// What is known of the call that the command is about, if that could be told twice.
    pub(crate) call: Option<Call>,
}

impl Holdings<'_> {
    /// The place of the identity, among those that a request has named, that is the subscriber's.
    pub(super) fn place_of_own(&self, named: &[Identity]) -> usize {
        let profile = &self.funds.accounts.get(self.funds.usual.subscriber()).profile;
        let is_own = |own: &Identity| {
            profile.has(own) || self.subscriber.roamer().is_some_and(|roamer| roamer.user == *own)
        };
        named.iter().position(|own| named.len() == 1 || is_own(own)).unwrap_or(0)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Outcome {
    pub(crate) reply: CreditReply,
    /// Those of an immediate event, which no session keeps.
    pub(crate) lines: Vec<Line>,
    pub(crate) refunded: Vec<Refunded>,
    /// How many reports were set aside as a client's fault.
    pub(crate) disputes: u64,
    /// A service got less than it could have had with more funds, and not because we had asked.
    pub(crate) short: bool,
    /// What its services with TICA then lack.
    pub(crate) shortfall: Option<Shortfall>,
    /// A limit has stopped it halfway, so the session and the holdings must be thrown away.
    pub(crate) is_void: bool,
    /// Why its client has had to stop, although this request is not refused.
    pub(crate) cut_off: Option<Refusal>,
}

impl Outcome {
    pub(super) fn void(request: &CreditRequest, refusal: Refusal) -> Self {
        Self { is_void: true, ..Self::bare(request, Some(refusal)) }
    }

    /// The same result for the message and each of its services, and no grant.
    pub(crate) fn bare(request: &CreditRequest, refusal: Option<Refusal>) -> Self {
        let services =
            request.services.iter().map(|service| ServiceReply::bare(&service.key, refusal));
        let reply = CreditReply { refusal, services: services.collect(), ..CreditReply::default() };
        Self { reply, ..Self::default() }
    }
}
