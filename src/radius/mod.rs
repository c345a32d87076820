//! The RADIUS base protocol (RFC 2865, 2866, 2869 and 5176). It knows nothing of charging.
//!
//! A [`Socket`] brings datagrams, a [`Packet`] reads one, and a [`Builder`] writes one under a client's
//! [`Secret`]. A [`Proof`] is what an Access-Request offers for a password.

pub(crate) mod attribute;
mod builder;
mod dictionary;
mod dictionary_file;
mod dynamic;
mod eap;
pub(crate) mod load;
mod mschap;
mod packet;
mod proof;
mod secret;
mod socket;
#[cfg(test)]
mod tests;
mod trace;

pub(crate) use builder::Builder;
pub(crate) use dictionary::{Definition, Dictionary};
pub(crate) use dynamic::ask;
pub(crate) use packet::{Packet, code};
pub(crate) use proof::Proof;
pub(crate) use secret::Secret;
pub(crate) use socket::{Inbox, Route, Socket};
pub(crate) use trace::{Traced, Tracer};
