//! What a ledger asks of the world. None of it happens before its batch is durable.

use minicbor::{Decode, Encode};

use super::error::Result;
use super::place::Place;
use crate::aggregator::{Claim, Pending};
use crate::balance::AccountEvent;
use crate::model::{Origin, Serial, SessionId, Time};

#[derive(Debug)]
pub(crate) enum Effect {
    /// The result, in CBOR, of a command that has waited.
    Answer(Ticket, Result<Vec<u8>>),
    Request(ServerRequest),
    Ask(Box<HomeRequest>),
    Wake(Topic),
    Errand(Box<Errand>),
}

/// A command for another partition.
#[derive(Debug)]
pub(crate) struct Errand {
    pub(crate) name: &'static str,
    pub(crate) place: Place,
    pub(crate) arguments: Vec<u8>,
    /// The result goes back under this id, by the command `replied`, to the partition that gave it out.
    pub(crate) reply_to: Option<Serial>,
}

/// Stands for a command that waits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Ticket(pub(super) u64);

pub(crate) enum Ran<T> {
    Done(T),
    Waits(Ticket),
}

/// An outbox that has something new.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Topic {
    Webhooks,
    PartnerRecords,
    /// Payments for payees in other partitions.
    Transfers,
}

/// A demand on its way to a client.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct ServerRequest {
    #[n(0)]
    pub(crate) session: SessionId,
    #[n(1)]
    pub(crate) origin: Origin,
    #[n(2)]
    pub(crate) pending: Pending,
    /// The one that is to hear what comes of it.
    #[cbor(n(3), default)]
    pub(crate) partition: u8,
}

/// What came of a [`ServerRequest`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub(crate) enum Response {
    /// The client has answered, and repeating the demand would change nothing.
    #[n(0)]
    Taken,
    #[n(1)]
    UnknownSession,
    /// It is to be sent again.
    #[n(2)]
    None,
    /// This node has no connection that leads to the client.
    #[n(3)]
    NoConnection,
}

/// A claim for a roamer's home. Its reply comes back by the command `home_replied`.
#[derive(Debug)]
pub(crate) struct HomeRequest {
    /// The session that waits for it.
    pub(crate) session: SessionId,
    /// Tells its reply from one that comes too late.
    pub(crate) id: Serial,
    pub(crate) claim: Claim,
}

/// An event in the webhooks' outbox.
#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct WebhookEvent {
    #[n(0)]
    pub(crate) id: Serial,
    #[n(1)]
    pub(crate) time: Time,
    #[n(2)]
    pub(crate) event: AccountEvent,
}

/// What is open, and what has happened in one batch.
#[derive(Debug, Default)]
pub(crate) struct Counts {
    pub(crate) open_sessions: usize,
    pub(crate) open_composites: usize,
    pub(crate) version: u64,
    pub(crate) duplicates: u64,
    pub(crate) disputes: u64,
    pub(crate) time_outs: u64,
    pub(crate) refund_credits: u64,
    pub(crate) alerts: u64,
}
