//! The Diameter base protocol, RFC 6733 and RFC 3539. It knows nothing of charging.
//!
//! A [`Message`] is read in place and written with a [`Builder`]. An [`Endpoint`] accepts and
//! dials peers, and gives their requests to a [`Handler`]; our own requests go by a [`Link`].

pub(crate) mod avp;
mod base;
mod builder;
mod check;
mod client;
mod connection;
pub(crate) mod credit;
mod dictionary;
mod dictionary_file;
mod endpoint;
mod fault;
mod framing;
mod links;
pub(crate) mod load;
mod message;
mod outbox;
mod places;
mod refused;
pub(crate) mod result;
#[cfg(test)]
mod tests;
mod tls;
mod trace;
mod transport;
mod value;
mod watchdog;

pub(crate) use base::{
    ABORT_SESSION, ACCOUNTING, ACCOUNTING_APPLICATION, Node, Peer, RE_AUTH, identifier,
};
pub(crate) use builder::Builder;
pub(crate) use client::Client;
pub(crate) use connection::{Handler, Link};
pub(crate) use dictionary::{Dictionary, Selector};
pub(crate) use endpoint::{Endpoint, LONGEST_PAUSE, PeerRule};
pub(crate) use fault::Fault;
#[cfg(feature = "bench")]
pub(crate) use framing::split;
pub(crate) use links::Links;
pub(crate) use message::{Avp, Avps, Message};
pub(crate) use outbox::Responder;
pub(crate) use places::CONNECTIONS;
pub(crate) use refused::RefusedPeer;
pub(crate) use tls::Tls;
pub(crate) use trace::{Traced, Tracer};
pub(crate) use transport::Target;

/// The longest message that is read.
const MESSAGE_BYTES: usize = 64 * 1024;
/// How deep AVPs may be nested; one at the top of a message is at depth 1.
const DEPTH: usize = 16;

const VENDOR_3GPP: u32 = 10415;
