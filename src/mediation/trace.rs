//! Which of the passing messages a trace is about.

use std::collections::VecDeque;

use super::request::identities;
use crate::diameter::{Traced, avp};
use crate::model::{Identity, Numbering, SessionId};

/// The sessions of one subscriber that a trace follows; the oldest are forgotten.
const SESSIONS: usize = 1000;

pub(crate) enum TraceFilter {
    /// A peer, or a client behind a relay.
    Peer(String, VecDeque<SessionId>),
    /// A subscriber's identities, and the sessions that are known to be theirs.
    Subscriber(Vec<Identity>, VecDeque<SessionId>),
}

impl TraceFilter {
    /// Only a session's first request need say whose it is, so the filter remembers.
    pub(crate) fn admits(&mut self, traced: &Traced, numbering: &Numbering) -> bool {
        let top = traced.message.avps();
        let (named, sessions) = match self {
            Self::Peer(host, sessions) => (
                traced.peer.is(host)
                    || top
                        .get(avp::ORIGIN_HOST)
                        .is_some_and(|origin| origin.data.eq_ignore_ascii_case(host.as_bytes())),
                sessions,
            ),
            Self::Subscriber(wanted, sessions) => {
                let places = [
                    Some(top),
                    top.get(avp::SERVICE_INFORMATION).map(|information| information.group()),
                ];
                (
                    places
                        .into_iter()
                        .flatten()
                        .flat_map(|place| identities(place, numbering))
                        .flatten()
                        .any(|identity| wanted.contains(&identity)),
                    sessions,
                )
            }
        };
        let Some(session) =
            top.get(avp::SESSION_ID).and_then(|id| id.text().ok()?.parse::<SessionId>().ok())
        else {
            return named;
        };
        let known = sessions.contains(&session);
        if named && !known {
            sessions.truncate(SESSIONS - 1);
            sessions.push_front(session);
        }
        named || known
    }
}
