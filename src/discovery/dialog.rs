//! The subscriber's side of a subscription's dialog (RFC 6665, section 4.4.1).
//!
//! The first NOTIFY decides who the notifier is, and the route set. If no proxy has recorded its
//! route there, that of the first 2xx counts. The two may come in either order.

use super::message::Message;
use super::route::Route;

pub(super) struct Dialog {
    pub(super) route: Route,
    pub(super) their_tag: Option<String>,
    /// Of the latest NOTIFY.
    their_sequence: Option<u32>,
    is_accepted: bool,
}

impl Dialog {
    pub(super) fn new(uri: &str) -> Self {
        Self { route: Route::to(uri), their_tag: None, their_sequence: None, is_accepted: false }
    }

    /// Whether this is the tag of a second notifier, to which a proxy has forked the SUBSCRIBE.
    fn is_fork(&self, tag: Option<&str>) -> bool {
        self.their_sequence.is_some() && self.their_tag.as_deref() != tag
    }

    /// Takes a 2xx to a SUBSCRIBE.
    pub(super) fn accepted(&mut self, response: &Message) {
        let is_first = !std::mem::replace(&mut self.is_accepted, true);
        if self.is_fork(response.tag("To")) {
            return;
        }
        if is_first && !self.route.has_proxies() {
            self.route.record(response);
        }
        self.route.retarget(response);
        self.their_tag = response.tag("To").map(String::from);
    }

    /// Takes a NOTIFY, and gives the status that answers it. Only with 200 does its body count.
    pub(super) fn notified(&mut self, notify: &Message) -> u16 {
        let Some((sequence, _)) = notify.sequence() else { return 400 };
        if self.is_fork(notify.tag("From")) {
            return 481;
        }
        match self.their_sequence {
            Some(latest) if sequence < latest => return 500,
            Some(_) => {}
            None => self.route.record(notify),
        }
        self.route.retarget(notify);
        self.their_tag = notify.tag("From").map(String::from);
        self.their_sequence = Some(sequence);
        200
    }
}
