//! Which of Asterisk's channels belong to which call.
//!
//! A call's leg is the channel that answers what was dialled after the dialplan had asked. If that
//! is a Local channel, the leg is what its other half has dialled: Asterisk may drop both halves in
//! the middle of a call. Channels go by their unique ids, which stay with them through transfers.

use std::collections::HashMap;
use std::time::SystemTime;

use tokio::sync::mpsc;

use super::lines::{self, Block};
use super::news::News;
use super::numbers::{are_alike, is_outside, is_short, number_in};

const CHANNELS: usize = 100_000;
/// Local channels in a row that are followed.
const DEPTH: usize = 16;

pub(super) struct Switchboard {
    channels: HashMap<String, Channel>,
    /// The ways to the calls' tasks, by Session-Id.
    calls: HashMap<String, mpsc::Sender<News>>,
    trunks: Vec<String>,
    chores: Vec<Chore>,
}

#[derive(Default)]
struct Channel {
    name: String,
    dialled_by: Option<String>,
    /// For the half of a Local channel that runs the dialplan: the half that was dialled.
    first_half: Option<String>,
    is_dialled: bool,
    answered: Option<SystemTime>,
    /// The latest question of its dialplan.
    ask: Option<Ask>,
    /// The session that it rings for, or whose leg it is.
    session: Option<String>,
    transfer: Option<Transfer>,
}

#[derive(Clone, Default)]
pub(super) struct Ask {
    /// Empty if no session was begun.
    pub(super) session: String,
    pub(super) user: String,
    pub(super) called: String,
    /// A leg has answered, so it covers no further dial.
    pub(super) is_used: bool,
    /// Its own number has been dialled, so it covers no other.
    pub(super) is_dialled: bool,
    /// The providers that it and the questions before it have been given for this number.
    pub(super) providers: Vec<String>,
}

/// A channel's part in its latest blind transfer.
#[derive(Clone)]
pub(super) enum Transfer {
    Made,
    To(String),
}

/// One of the channels through which a call has come.
pub(super) struct Hop {
    pub(super) id: String,
    pub(super) name: String,
}

/// A dial that costs money, for which the dialplan has not asked.
pub(super) struct Dial {
    pub(super) leg: String,
    pub(super) by: Option<String>,
    pub(super) called: String,
    /// Who has paid for the same number before.
    pub(super) user: Option<String>,
}

/// What an event leaves to do that is no call's business.
pub(super) enum Chore {
    Unasked(Dial),
    /// The dialplan may have left a note for this channel, whose call is settled.
    Forget(String),
    /// This channel may have a call's limit, and is not its leg.
    Unlimit(String),
}

impl Switchboard {
    pub(super) fn new(trunks: Vec<String>) -> Self {
        Self { channels: HashMap::new(), calls: HashMap::new(), trunks, chores: Vec::new() }
    }

    pub(super) fn call_count(&self) -> usize {
        self.calls.len()
    }

    pub(super) fn add_call(&mut self, session: &str, task: mpsc::Sender<News>) {
        self.calls.insert(session.into(), task);
    }

    pub(super) fn remove_call(&mut self, session: &str) {
        self.calls.remove(session);
    }

    /// Says whether there is such a call.
    pub(super) fn tell(&self, session: &str, news: News) -> bool {
        let Some(call) = self.calls.get(session) else { return false };
        if call.try_send(news).is_err() {
            tracing::warn!(session, "a call has too much news, and misses some");
        }
        true
    }

    fn entry(&mut self, id: &str) -> Option<&mut Channel> {
        let has_room = self.channels.len() < CHANNELS || self.channels.contains_key(id);
        (has_room && lines::is_plain(id)).then(|| self.channels.entry(id.into()).or_default())
    }

    /// Has a channel's next dial count for `ask`.
    pub(super) fn note_ask(&mut self, id: &str, ask: Ask) {
        self.entry(id).into_iter().for_each(|channel| channel.ask = Some(ask.clone()));
    }

    /// Gives a channel's last question, for which it dials no more.
    pub(super) fn end_ask(&mut self, id: &str) -> Option<Ask> {
        let old = self.channels.get_mut(id)?.ask.take()?;
        self.tell(&old.session, News::AskedAgain);
        Some(old)
    }

    pub(super) fn has_call(&self, session: &str) -> bool {
        self.calls.contains_key(session)
    }

    /// Makes a channel that is not heard of yet, or was missed, one of a session's.
    pub(super) fn adopt(&mut self, id: &str, session: &str, answered: Option<SystemTime>) {
        if let Some(channel) = self.entry(id) {
            (channel.session, channel.is_dialled) = (Some(session.into()), true);
            channel.answered = channel.answered.or(answered);
        }
    }

    /// Gives a dial to a session that has begun after it, and tells that what it has missed.
    pub(super) fn adopt_late(&mut self, id: &str, session: &str) {
        let Some(channel) = self.channels.get_mut(id) else { return };
        channel.session = Some(session.into());
        if let Some(at) = channel.answered {
            self.tell(session, News::Answered(id.into(), at));
        }
    }

    pub(super) fn forget(&mut self, id: &str) {
        self.channels.remove(id);
    }

    pub(super) fn is_unclaimed(&self, id: &str) -> bool {
        self.channels.contains_key(id) && self.session_of(id).is_none()
    }

    /// Whether its time limit is that of a call whose leg it is.
    pub(super) fn is_leg(&self, id: &str) -> bool {
        self.channels.get(id).is_some_and(|channel| {
            channel.answered.is_some()
                && channel.session.as_ref().is_some_and(|own| self.calls.contains_key(own))
        })
    }

    /// Whether its time limit is that of this session, for which it has asked.
    pub(super) fn is_limited_by(&self, id: &str, session: &str) -> bool {
        let ask = self.channels.get(id).and_then(|channel| channel.ask.as_ref());
        ask.is_some_and(|ask| ask.session == session) && !self.is_leg(id)
    }

    /// A channel, and those before it as far as Local channels lead. Also says whether an event
    /// that makes the path longer may be on its way.
    pub(super) fn path_to(&self, id: &str) -> (Vec<Hop>, bool) {
        let (mut path, mut next, mut is_open) = (Vec::new(), Some(id), false);
        while let Some(id) = next.filter(|_| path.len() < DEPTH) {
            let channel = self.channels.get(id);
            let name = channel.map(|own| own.name.clone()).unwrap_or_default();
            let first = channel.and_then(|own| self.channels.get(own.first_half.as_ref()?));
            is_open = (name.is_empty() || name.ends_with(";2"))
                && first.is_none_or(|first| !first.is_dialled);
            path.push(Hop { id: id.into(), name });
            next = first.and_then(|first| first.dialled_by.as_deref());
        }
        (path, is_open)
    }

    pub(super) fn transfer_of(&self, id: &str) -> Option<Transfer> {
        self.channels.get(id)?.transfer.clone()
    }

    /// Keeps only what running calls need. They ask Asterisk what has become of that.
    pub(super) fn reconnect(&mut self) {
        let calls = &self.calls;
        self.channels.retain(|_, Channel { session, ask, .. }| {
            session
                .iter()
                .chain(ask.iter().map(|ask| &ask.session))
                .any(|own| calls.contains_key(own))
        });
        calls.keys().for_each(|session| _ = self.tell(session, News::Reconnected));
    }

    pub(super) fn hear(&mut self, event: &Block, now: SystemTime) -> Vec<Chore> {
        let chore = self.follow(event, now);
        self.chores.drain(..).chain(chore).collect()
    }

    fn follow(&mut self, event: &Block, now: SystemTime) -> Option<Chore> {
        let id = event.get("Uniqueid");
        match event.get("Event") {
            "Newchannel" => self.entry(id)?.name = event.get("Channel").into(),
            "LocalBridge" => {
                self.entry(event.get("LocalTwoUniqueid"))?.first_half =
                    Some(event.get("LocalOneUniqueid").into());
            }
            "DialBegin" => return self.dial(event),
            // DialEnd can be late, after an announcement to the callee.
            "Newstate" if event.get("ChannelStateDesc") == "Up" => self.answer(id, now),
            "DialEnd" if event.get("DialStatus") == "ANSWER" => {
                let (chore, leg) = (self.dial(event), event.get("DestUniqueid"));
                self.answer(leg, now);
                self.renew_limit(leg);
                // The dialplan gives the limit to whichever channel answers.
                let ask = self.channels.get(id).and_then(|channel| channel.ask.as_ref());
                if ask.is_some_and(|ask| !ask.session.is_empty()) && !self.is_leg(leg) {
                    self.chores.push(Chore::Unlimit(leg.into()));
                }
                return chore;
            }
            "AttendedTransfer" if event.get("DestType") == "App" => {
                for own in ["OrigTransfererUniqueid", "SecondTransfererUniqueid"] {
                    self.hand_over(event.get(own), event.get("TransfereeUniqueid"));
                }
            }
            "BridgeEnter" | "BridgeLeave" => self.renew_limit(id),
            "BlindTransfer" => {
                let to = Transfer::To(event.get("Extension").into());
                for (field, part) in
                    [("TransfererUniqueid", Transfer::Made), ("TransfereeUniqueid", to)]
                {
                    self.channels
                        .entry(event.get(field).into())
                        .and_modify(|own| own.transfer = Some(part));
                }
            }
            "Hangup" => return self.hang_up(id, now),
            _ => {}
        }
        None
    }

    /// A subroutine at the answer, or a move to another bridge, may have changed it.
    fn renew_limit(&self, id: &str) {
        if let Some(session) = self.channels.get(id).and_then(|channel| channel.session.as_ref()) {
            self.tell(session, News::Moved);
        }
    }

    /// After a transfer while it rings, another channel runs the dialplan that has asked, and has its limit.
    fn hand_over(&mut self, from: &str, to: &str) -> Option<()> {
        self.entry(to)?;
        let ask = self.channels.get_mut(from)?.ask.take_if(|ask| !ask.is_used)?;
        self.end_ask(to);
        self.tell(&ask.session, News::TakenOver(to.into()));
        self.note_ask(to, ask);
        let dialled = self.channels.values_mut().filter(|own| own.answered.is_none());
        for by in dialled.filter_map(|own| own.dialled_by.as_mut()).filter(|by| *by == from) {
            *by = to.into();
        }
        self.renew_limit(to);
        Some(())
    }

    fn is_trunk(&self, channel: &str) -> bool {
        self.trunks
            .iter()
            .filter_map(|trunk| Some((trunk, channel.split_at_checked(trunk.len())?)))
            .any(|(trunk, (head, rest))| {
                head.eq_ignore_ascii_case(trunk) && rest.starts_with(['-', '/'])
            })
    }

    /// Whether a question covers a dial of something else than its number, as when that is rewritten.
    fn covers_other(&self, ask: &Ask, channel: &str, number: Option<&str>) -> bool {
        let is_phone =
            !self.trunks.is_empty() && !self.is_trunk(channel) && !channel.starts_with("Local/");
        let differs = is_outside(&ask.called) && (is_phone || number.is_some_and(is_outside));
        !ask.is_dialled && !differs && !number.is_some_and(is_short)
    }

    fn dial(&mut self, event: &Block) -> Option<Chore> {
        let (id, name) = (event.get("DestUniqueid"), event.get("DestChannel"));
        let by = Some(event.get("Uniqueid")).filter(|by| !by.is_empty());
        let channel = self.entry(id).filter(|channel| !channel.is_dialled)?;
        (channel.is_dialled, channel.dialled_by) = (true, by.map(String::from));
        let number = number_in(event.get("DialString"));
        let unasked = |called: &str, user| {
            let by = by.map(String::from);
            Chore::Unasked(Dial { leg: id.into(), by, called: called.into(), user })
        };
        let on_trunk = number.filter(|number| self.is_trunk(name) && !is_short(number));
        let Some(ask) = by.and_then(|by| self.channels.get(by)?.ask.clone()) else {
            return Some(unasked(on_trunk?, None));
        };
        let is_same = number.is_some_and(|number| are_alike(number, &ask.called));
        // A phone that picks a call up was never dialled.
        let is_pickup = event.get("Event") == "DialEnd" && !is_outside(&ask.called);
        if !ask.is_used && (is_same || is_pickup || self.covers_other(&ask, name, number)) {
            self.channels.get_mut(id)?.session = Some(ask.session.clone());
            self.channels.get_mut(by?)?.ask.as_mut()?.is_dialled |= is_same;
            self.tell(&ask.session, News::Dialled(id.into()));
            return None;
        }
        // Another outside number has its own price, and the same payer.
        let is_other = |number: &&str| !ask.is_used && is_outside(number) && self.trunks.is_empty();
        match Some(ask.user.clone()).filter(|user| !user.is_empty()) {
            user @ Some(_) if is_same => Some(unasked(&ask.called, user)),
            user => {
                Some(unasked(on_trunk.or(number.filter(is_other))?, user.filter(|_| !ask.is_used)))
            }
        }
    }

    /// The Local channels that lead to a dialled one: each by its first half, with its second.
    fn locals_before(&self, id: &str) -> impl Iterator<Item = (&String, &Channel)> {
        let before = |id: &str| {
            let second = self.channels.get(self.channels.get(id)?.dialled_by.as_ref()?)?;
            Some((second.first_half.as_ref()?, second))
        };
        std::iter::successors(before(id), move |(first, _)| before(first)).take(DEPTH)
    }

    fn session_of(&self, id: &str) -> Option<&String> {
        let locals = self.locals_before(id).take_while(|(_, second)| second.ask.is_none());
        let mut all = std::iter::once(id).chain(locals.map(|(first, _)| first.as_str()));
        all.find_map(|id| self.channels.get(id)?.session.as_ref())
    }

    fn answer(&mut self, id: &str, now: SystemTime) {
        let session = self.session_of(id).cloned();
        let Some(channel) =
            self.channels.get_mut(id).filter(|own| own.is_dialled && own.answered.is_none())
        else {
            return;
        };
        (channel.answered, channel.session) = (Some(now), session.clone());
        let Some(session) = session else { return };
        self.tell(&session, News::Answered(id.into(), now));
        self.use_ask(id, &session);
        let locals: Vec<_> = self.locals_before(id).map(|(first, _)| first.clone()).collect();
        for id in locals {
            self.use_ask(&id, &session);
            let Some(local) = self.channels.get_mut(&id) else { continue };
            // It only carries this leg, and must not be charged beside it.
            if local.answered.replace(now).is_none() || local.session.as_ref() == Some(&session) {
                local.session.take().inspect(|own| _ = self.tell(own, News::Carries(id)));
            }
        }
    }

    fn use_ask(&mut self, dialled: &str, session: &str) {
        if let Some(by) = self.channels.get(dialled).and_then(|channel| channel.dialled_by.clone())
        {
            self.use_ask_of(&by, session);
        }
    }

    /// Has a channel's question cover no further dial, since a leg has answered it.
    pub(super) fn use_ask_of(&mut self, id: &str, session: &str) {
        if let Some(ask) = self.channels.get_mut(id).and_then(|channel| channel.ask.as_mut()) {
            ask.is_used |= ask.session == session;
        }
    }

    fn hang_up(&mut self, id: &str, now: SystemTime) -> Option<Chore> {
        let Channel { session, ask, .. } = self.channels.remove(id)?;
        session.inspect(|session| _ = self.tell(session, News::HungUp(id.into(), now)));
        let is_running = self.tell(&ask?.session, News::HungUp(id.into(), now));
        (!is_running).then(|| Chore::Forget(id.into()))
    }
}
