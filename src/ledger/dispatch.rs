//! Sends the demands that are due. Clients take turns, and each has a window of unanswered
//! requests, so one that hangs holds up only its own. What waits for room has not been tried.

use std::time::Duration;

use hashlink::LinkedHashMap;
use rustc_hash::FxHashMap;

use super::effects::{Effect, ServerRequest};
use super::state::State;
use super::waiting::Waiting;
use crate::model::{Origin, SessionId, Time};

/// Requests that one batch sends, and clients that it looks at.
const AT_ONCE: usize = 256;
/// Unanswered requests to one Diameter client, and to all clients of a partition.
const WINDOW: (usize, usize) = (256, 65_536);
/// A call of a service's webhook takes a connection, so it counts as so many requests.
const WEBHOOK_WEIGHT: usize = 32;
/// Far longer than a client may take. It matters only if an outcome is lost in this server.
const LOST_AFTER: Duration = Duration::from_secs(120);

struct Sent {
    at: Time,
    client: u128,
    weight: usize,
}

#[derive(Default)]
pub(super) struct Dispatcher {
    /// By the session and when its demand was made, the oldest first.
    under_way: LinkedHashMap<(SessionId, Time), Sent>,
    loads: FxHashMap<u128, usize>,
    /// Where the turns go on.
    next: u128,
}

impl Dispatcher {
    pub(super) fn tick(&mut self, state: &mut State, waiting: &Waiting) {
        while let Some((key, sent)) = self.under_way.front()
            && !state.base.is_before(sent.at + LOST_AFTER, 2 * LOST_AFTER)
        {
            self.has_ended(&key.clone());
        }
        state.sessions.index.find_due(state.base.now, 16 * AT_ONCE);
        let (mut left, mut first) = (AT_ONCE.min(WINDOW.1 - self.under_way.len()), None);
        for _ in 0..AT_ONCE {
            let index = &state.sessions.index;
            let client = index.client_with_due(self.next).or_else(|| index.client_with_due(0));
            let Some(client) = client.filter(|client| left > 0 && first != Some(*client)) else {
                break;
            };
            (self.next, first) = (client.wrapping_add(1), first.or(Some(client)));
            // No demand may overtake the answer that it follows from.
            let due = index.due_for(client).map(|(id, issued)| (id.clone(), issued));
            let due = due.filter(|key| !waiting.has(&key.0) && !self.under_way.contains_key(key));
            for (id, _) in due.take(left.min(self.room_for(client))).collect::<Vec<_>>() {
                if self.room_for(client) > 0 {
                    self.send(state, id, client);
                    left -= 1;
                }
            }
        }
    }

    fn room_for(&self, client: u128) -> usize {
        WINDOW.0.saturating_sub(self.loads.get(&client).copied().unwrap_or(0))
    }

    fn send(&mut self, state: &mut State, session: SessionId, client: u128) {
        let (at, partition) = (state.base.now, state.base.share.number);
        let sent = state.sessions.change_demands(&mut state.base, &session, |session| {
            session.demands.send(at).zip(session.client.origin.clone())
        });
        let Some((pending, origin)) = sent.flatten() else { return };
        let weight = if matches!(origin, Origin::Service(_)) { WEBHOOK_WEIGHT } else { 1 };
        *self.loads.entry(client).or_default() += weight;
        self.under_way.insert((session.clone(), pending.issued), Sent { at, client, weight });
        state.base.effects.push(Effect::Request(ServerRequest {
            session,
            origin,
            pending,
            partition,
        }));
    }

    /// The request for the demand that a session got at that time is no longer under way.
    pub(super) fn has_ended(&mut self, key: &(SessionId, Time)) {
        let Some(Sent { client, weight, .. }) = self.under_way.remove(key) else { return };
        let rest = self.loads.remove(&client).unwrap_or(weight) - weight;
        self.loads.extend((rest > 0).then_some((client, rest)));
    }
}
