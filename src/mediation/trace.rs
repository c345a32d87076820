//! Which of the passing messages a trace is about.

use std::collections::VecDeque;

use super::radius;
use super::request::identities;
use crate::diameter::{Traced, avp};
use crate::model::{Identity, Numbering, SessionId};
use crate::radius::attribute;

/// The sessions of one subscriber that a trace follows; the oldest are forgotten.
const SESSIONS: usize = 1000;

pub(crate) enum TraceFilter {
    /// A peer, or a client behind a relay.
    Peer(String, VecDeque<SessionId>),
    /// A subscriber's identities, and the sessions that are known to be theirs.
    Subscriber(Vec<Identity>, VecDeque<SessionId>),
}

impl TraceFilter {
    /// A RADIUS client is named by its address or its NAS-Identifier.
    pub(crate) fn admits_radius(
        &self,
        traced: &crate::radius::Traced,
        numbering: &Numbering,
    ) -> bool {
        let text = |code| traced.request.text(code).unwrap_or_default();
        match self {
            Self::Peer(host, _) => {
                host.parse() == Ok(traced.client)
                    || text(attribute::NAS_IDENTIFIER).eq_ignore_ascii_case(host)
            }
            Self::Subscriber(wanted, _) => {
                let named = radius::identities(&text(attribute::USER_NAME), numbering);
                named.iter().any(|own| wanted.iter().any(|wanted| wanted.overlaps(own)))
            }
        }
    }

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
