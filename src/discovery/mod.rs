//! Finding providers by SIP (RFC 3261, RFC 3903, RFC 6665).
//!
//! A [`Directory`] keeps what providers publish and tells its subscribers. An [`Agent`] is a client
//! of some directory. Both fill a [`Market`], which ranks the offers for a call.

mod agent;
mod digest;
mod directory;
mod documents;
mod market;
mod message;
mod subscription;
mod transport;

pub(crate) use agent::Agent;
pub(crate) use directory::{Directory, Settings};
pub(crate) use documents::Filter;
pub(crate) use market::{Market, Quote};
#[cfg(feature = "bench")]
pub(crate) use message::Message;

const EVENT: &str = "service-discovery";
const MEDIA_TYPE: &str = "application/xml";
/// The longest that a publication or a subscription lasts without a refresh, and the default.
const LONGEST_SECONDS: u32 = 3600;
/// The body of a NOTIFY over TCP.
const NOTIFY_BYTES: usize = 8 << 20;

/// For tags, branches and nonces, which nobody may guess.
fn random_word() -> String {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the system has random numbers");
    hex::encode(bytes)
}
