//! Finding providers by SIP (RFC 3261, RFC 3903, RFC 6665).
//!
//! A [`Directory`] keeps what providers publish and tells its subscribers. An [`Agent`] is a client
//! of some directory. Both fill a [`Market`], which ranks the offers for a call.

mod agent;
mod dialog;
mod digest;
mod directory;
mod documents;
mod guard;
mod login;
mod market;
mod message;
mod outbox;
mod route;
mod subscription;
mod transport;

pub(crate) use agent::Agent;
pub(crate) use directory::{Directory, Settings};
pub(crate) use documents::Filter;
pub(crate) use market::{Market, Quote};
pub(crate) use transport::CONNECTIONS;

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

/// Reads bytes as a message, and its body as each kind of document.
#[cfg(feature = "fuzz")]
pub(crate) fn fuzz(bytes: &[u8]) {
    let _ = message::Message::parse(bytes, false, NOTIFY_BYTES);
    let Ok(Some((mut message, _))) = message::Message::parse(bytes, true, NOTIFY_BYTES) else {
        return;
    };
    message.note_source(([127, 0, 0, 1], 5060).into());
    let _ = (
        message.branch(),
        message.sequence(),
        message.tag("From"),
        message.header("Contact").map(message::uri),
    );
    let _ = message.header("Authorization").map(digest::Fields::parse);
    let mut dialog = dialog::Dialog::new("sip:a");
    dialog.accepted(&message);
    dialog.notified(&message);
    let mut login = login::Login::new("user", "password");
    let _ = login.challenged(&message);
    login.sign(dialog.route.request("SUBSCRIBE", "via"), "SUBSCRIBE", "sip:a");
    message.respond(200, "tag").to_bytes();
    let _ = documents::read_list(&message.body);
    let text = String::from_utf8_lossy(&message.body);
    if let (Ok(filter), Ok(description)) = (
        Filter::new(message.header("Subject").unwrap_or("/*")),
        documents::Description::read(&text),
    ) {
        filter.matches(&description);
    }
}
