//! The Diameter base protocol, RFC 6733 and RFC 3539. It knows nothing of charging.
//!
//! A [`Message`] is read in place and written with a [`Builder`]. [`Server`] accepts peers and
//! gives their requests to a [`Handler`]; [`Client`] connects to one and sends its own.

pub(crate) mod avp;
mod base;
mod builder;
mod client;
mod connection;
pub(crate) mod credit;
mod dictionary;
mod fault;
mod framing;
mod message;
pub(crate) mod result;
mod server;
#[cfg(test)]
mod tests;
mod watchdog;

pub(crate) use base::Node;
pub(crate) use builder::Builder;
pub(crate) use client::Client;
pub(crate) use connection::{Handler, Responder};
pub(crate) use dictionary::Dictionary;
pub(crate) use fault::Fault;
pub(crate) use message::{Avp, Avps, Message};
pub(crate) use server::{PeerRule, Server};

/// The longest message that is read.
const MESSAGE_BYTES: usize = 64 * 1024;
/// How deep AVPs may be nested; one at the top of a message is at depth 1.
const DEPTH: usize = 16;

const VENDOR_3GPP: u32 = 10415;
