//! Watching messages as they pass, and putting them into words.

use std::fmt::Write;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::broadcast;

use super::dictionary::Format;
use super::message::{ERROR, PROXIABLE, RETRANSMITTED};
use super::{Avp, Avps, DEPTH, Dictionary, Message, Peer};

/// Messages that a watcher may fall behind before it misses some.
const BACKLOG: usize = 1024;

#[derive(Clone)]
pub(crate) struct Traced {
    pub(crate) peer: Arc<Peer>,
    /// We sent it.
    pub(crate) sent: bool,
    pub(crate) message: Message,
}

pub(crate) struct Tracer {
    watchers: broadcast::Sender<Traced>,
    /// Spares the connections all work while nobody watches.
    watched: AtomicBool,
}

impl Default for Tracer {
    fn default() -> Self {
        Self { watchers: broadcast::Sender::new(BACKLOG), watched: AtomicBool::new(false) }
    }
}

impl Tracer {
    pub(crate) fn watch(&self) -> broadcast::Receiver<Traced> {
        let watcher = self.watchers.subscribe();
        self.watched.store(true, Ordering::SeqCst);
        watcher
    }

    pub(super) fn see(
        &self,
        peer: &Arc<Peer>,
        sent: bool,
        message: impl FnOnce() -> Option<Message>,
    ) {
        let traced = self
            .watched
            .load(Ordering::Relaxed)
            .then(message)
            .flatten()
            .map(|message| Traced { peer: peer.clone(), sent, message });
        if traced.is_some_and(|traced| self.watchers.send(traced).is_err()) {
            self.watched.store(false, Ordering::SeqCst);
            self.watched.fetch_or(self.watchers.receiver_count() > 0, Ordering::SeqCst);
        }
    }
}

impl Dictionary {
    /// An AVP's value as text: numbers in decimal, and what is not text in hexadecimal.
    pub(crate) fn value(&self, avp: Avp<'_>) -> String {
        let shown = match (self.format(&avp), avp.data) {
            (Some(Format::Unsigned32), _) => avp.u32().ok().map(|number| number.to_string()),
            (Some(Format::Integer32 | Format::Enumerated), _) => {
                avp.u32().ok().map(|number| number.cast_signed().to_string())
            }
            (Some(Format::Unsigned64), _) => avp.u64().ok().map(|number| number.to_string()),
            (Some(Format::Integer64), _) => {
                avp.u64().ok().map(|number| number.cast_signed().to_string())
            }
            (Some(Format::Time), _) => avp
                .time()
                .ok()
                .and_then(|seconds| jiff::Timestamp::from_second(seconds).ok())
                .map(|time| time.to_string()),
            (Some(Format::Address), [0, 1, v4 @ ..]) => {
                <[u8; 4]>::try_from(v4).ok().map(|v4| IpAddr::from(v4).to_string())
            }
            (Some(Format::Address), [0, 2, v6 @ ..]) => {
                <[u8; 16]>::try_from(v6).ok().map(|v6| IpAddr::from(v6).to_string())
            }
            (Some(Format::Text), _) => avp.text().ok().map(String::from),
            _ => None,
        };
        shown.unwrap_or_else(|| hex::encode(avp.data))
    }

    /// The command and its flags, and then a line for each AVP.
    pub(crate) fn describe(&self, message: &Message) -> String {
        let header = message.header;
        let command = match header.command {
            257 => "Capabilities-Exchange".into(),
            258 => "Re-Auth".into(),
            271 => "Accounting".into(),
            272 => "Credit-Control".into(),
            274 => "Abort-Session".into(),
            280 => "Device-Watchdog".into(),
            282 => "Disconnect-Peer".into(),
            other => format!("Command-{other}"),
        };
        let flags = [(PROXIABLE, " P"), (ERROR, " E"), (RETRANSMITTED, " T")]
            .into_iter()
            .filter(|(flag, _)| header.flags & flag != 0);
        let mut text = format!(
            "{command}-{}{}\n",
            if header.is_request() { "Request" } else { "Answer" },
            flags.map(|(_, letter)| letter).collect::<String>()
        );
        self.describe_level(message.avps(), 1, &mut text);
        text
    }

    fn describe_level(&self, avps: Avps<'_>, depth: usize, text: &mut String) {
        for avp in avps {
            let _ = write!(
                text,
                "{:indent$}{}",
                "",
                self.name(&avp).escape_debug(),
                indent = 2 * depth
            );
            if self.format(&avp) == Some(Format::Grouped) && depth < DEPTH {
                text.push('\n');
                self.describe_level(avp.group(), depth + 1, text);
            } else {
                let _ = writeln!(text, " = {}", self.value(avp).escape_debug());
            }
        }
    }
}
