//! One subscriber's dialog, and the NOTIFY that is on its way to it (RFC 6665).

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::documents::{self, Description, Filter};
use super::message::Message;
use super::random_word;
use super::route::Route;
use super::transport::{PATIENCE, Way};

/// RFC 3261's timers T1 and T2.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);

/// By their digests.
pub(super) type Descriptions = BTreeMap<u64, Description>;

pub(super) struct Subscription {
    pub(super) owner: String,
    /// Of the subscriber's latest request.
    pub(super) their_sequence: u32,
    /// The request that began the dialog, without its body.
    opening: Message,
    tag: String,
    route: Route,
    way: Way,
    until: Instant,
    filter: Option<Filter>,
    matching: BTreeSet<u64>,
    is_due: bool,
    sequence: u32,
    pending: Option<Pending>,
    has_ended: bool,
}

/// One at a time, so that they arrive in order. Changes meanwhile go into the next.
struct Pending {
    branch: String,
    /// Only a datagram is sent again.
    datagram: Option<Vec<u8>>,
    first_sent: Instant,
    pause: Duration,
    next: Instant,
}

impl Subscription {
    pub(super) fn new(owner: String, mut opening: Message, tag: String, way: Way) -> Self {
        opening.body = Vec::new();
        let mut route = Route::default();
        route.record(&opening);
        Self {
            owner,
            their_sequence: 0,
            opening,
            tag,
            route,
            way,
            until: Instant::now(),
            filter: None,
            matching: BTreeSet::new(),
            is_due: false,
            sequence: 0,
            pending: None,
            has_ended: false,
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub(super) fn renew(&mut self, request: &Message, way: Way, seconds: u32) {
        // A NOTIFY on the old connection may never be answered.
        if !self.way.goes_on_as(&way) {
            self.pending = None;
        }
        (self.way, self.until, self.is_due) =
            (way, Instant::now() + Duration::from_secs(seconds.into()), true);
        self.retarget(request);
    }

    /// NOTIFY goes back the way that SUBSCRIBE came, and never to a host that a header names.
    fn retarget(&mut self, message: &Message) {
        self.route.retarget(message);
        if let (Way::Udp(_, to), Some(contact)) = (&mut self.way, self.route.direct_udp_address())
            && contact.ip() == to.ip().to_canonical()
        {
            to.set_port(contact.port());
        }
    }

    pub(super) fn set_filter(&mut self, filter: Option<Filter>, all: &Descriptions) {
        (self.filter, self.matching) = (filter, BTreeSet::new());
        self.follow(all, &all.keys().copied().collect::<Vec<_>>());
    }

    /// Of `all`, these are `new`.
    pub(super) fn follow(&mut self, all: &Descriptions, new: &[u64]) {
        let matches = |digest: &u64| {
            all.get(digest)
                .is_some_and(|one| self.filter.as_ref().is_none_or(|filter| filter.matches(one)))
        };
        let kept = self.matching.iter().copied().filter(|digest| all.contains_key(digest));
        let matching = kept.chain(new.iter().copied().filter(matches)).collect();
        self.is_due |= matching != self.matching;
        self.matching = matching;
    }

    /// Takes a final response to a NOTIFY. Says whether the subscription goes on.
    pub(super) fn answered(&mut self, response: &Message, status: u16) -> bool {
        let branch = response.branch().unwrap_or("");
        if self.pending.take_if(|pending| pending.branch == branch).is_none() {
            return true;
        }
        self.retarget(response);
        status < 300 && !self.has_ended
    }

    /// Sends what is due. Says whether the subscription goes on.
    pub(super) fn advance(&mut self, all: &Descriptions, us: &str, now: Instant) -> bool {
        if let Some(pending) = &mut self.pending {
            if let Some(datagram) = &pending.datagram
                && now >= pending.next
            {
                pending.pause = LONGEST_PAUSE.min(pending.pause * 2);
                pending.next = now + pending.pause;
                self.way.send(datagram);
            }
            return now < pending.first_sent + PATIENCE;
        }
        if (!self.is_due && now < self.until) || self.way.is_busy() {
            return true;
        }
        (self.is_due, self.has_ended, self.sequence) =
            (false, now >= self.until, self.sequence + 1);
        let state = match self.has_ended {
            true => "terminated;reason=timeout".into(),
            false => format!("active;expires={}", (self.until - now).as_secs().max(1)),
        };
        let branch = format!("z9hG4bK{}", random_word());
        let list = documents::write_list(self.matching.iter().filter_map(|digest| all.get(digest)));
        let mut bytes = self.notify(us, &branch, &state).with_xml(list).to_bytes();
        if !self.way.fits(&bytes) {
            self.has_ended = true;
            let warning = format!("399 {us} \"too much matches; use TCP or a narrower filter\"");
            bytes = self
                .notify(us, &branch, "terminated;reason=rejected")
                .with("Warning", warning)
                .to_bytes();
        }
        let is_sent = self.way.send(&bytes);
        self.pending = Some(Pending {
            branch,
            datagram: matches!(self.way, Way::Udp(..)).then_some(bytes),
            first_sent: now,
            pause: FIRST_PAUSE,
            next: now + FIRST_PAUSE,
        });
        is_sent
    }

    fn notify(&self, us: &str, branch: &str, state: &str) -> Message {
        let theirs = |name| self.opening.header(name).unwrap_or("");
        let via = format!("SIP/2.0/{} {us};branch={branch};rport", self.way.name());
        self.route
            .request("NOTIFY", &via)
            .with("Max-Forwards", 70)
            .with("From", format!("{};tag={}", theirs("To"), self.tag))
            .with("To", theirs("From"))
            .with("Call-ID", theirs("Call-ID"))
            .with("CSeq", format!("{} NOTIFY", self.sequence))
            .with("Contact", contact(us, &self.way))
            .with("Event", theirs("Event"))
            .with("Subscription-State", state)
    }
}

pub(super) fn contact(us: &str, way: &Way) -> String {
    format!("<sip:{us};transport={}>", way.name().to_ascii_lowercase())
}
