//! The server's own requests: Re-Auth-Request and Abort-Session-Request.

use std::sync::Arc;
use std::time::Duration;

use prometheus::{IntCounterVec, Opts, Registry};

use crate::aggregator::Demand;
use crate::diameter::{self, Link, Links, Node, avp, credit, result};
use crate::engine::register;
use crate::ledger::{Response, ServerRequest};
use crate::model::Origin;

/// No longer than the pause before a demand is repeated.
const PATIENCE: Duration = Duration::from_secs(5);
const AUTHORIZE_ONLY: u32 = 0;

pub(crate) struct Demands {
    node: Arc<Node>,
    links: Arc<Links>,
    sent: IntCounterVec,
    /// Another node may have the connection that this one lacks.
    is_clustered: bool,
}

impl Demands {
    pub(crate) fn new(
        node: Arc<Node>,
        links: Arc<Links>,
        is_clustered: bool,
        registry: &Registry,
    ) -> Self {
        let sent = Opts::new(
            "tariffa_server_requests_total",
            "Re-Auth and Abort-Session requests, by what came of them.",
        );
        Self {
            node,
            links,
            is_clustered,
            sent: register(registry, IntCounterVec::new(sent, &["type", "outcome"])),
        }
    }

    pub(crate) async fn send(&self, wanted: ServerRequest) -> Response {
        let stops = wanted.pending.demand == Demand::Stop;
        let link = self.link(&wanted);
        if link.is_none() && self.is_clustered {
            return Response::NoConnection;
        }
        let (response, outcome) = match self.exchange(link, &wanted, stops).await {
            None => (Response::None, "unanswered"),
            Some(2000..=2999) => (Response::Taken, "accepted"),
            Some(result::UNKNOWN_SESSION_ID) => (Response::UnknownSession, "unknown_session"),
            Some(result::COMMAND_UNSUPPORTED | result::APPLICATION_UNSUPPORTED | 5000..) => {
                (Response::Taken, "refused")
            }
            Some(_) => (Response::None, "undelivered"),
        };
        self.sent.with_label_values(&[if stops { "abort" } else { "reauth" }, outcome]).inc();
        response
    }

    /// The answer's Result-Code.
    async fn exchange(
        &self,
        link: Option<Link>,
        wanted: &ServerRequest,
        stops: bool,
    ) -> Option<u32> {
        let Origin::Diameter { host, realm, sub_session, .. } = &wanted.origin else {
            return None;
        };
        let parent = sub_session.and_then(|_| wanted.session.parent());
        let mut request = self.node.request(
            if stops { diameter::ABORT_SESSION } else { diameter::RE_AUTH },
            &parent.as_ref().unwrap_or(&wanted.session).to_string(),
        );
        request
            .bytes(avp::DESTINATION_REALM, realm)
            .bytes(avp::DESTINATION_HOST, host)
            .u32(avp::AUTH_APPLICATION_ID, credit::APPLICATION);
        sub_session.iter().for_each(|number| _ = request.u64(avp::CC_SUB_SESSION_ID, *number));
        if !stops {
            request.u32(avp::RE_AUTH_REQUEST_TYPE, AUTHORIZE_ONLY);
        }
        link?.request(request, PATIENCE).await.ok()?.avps().u32(avp::RESULT_CODE).ok()?
    }

    fn link(&self, wanted: &ServerRequest) -> Option<Link> {
        let Origin::Diameter { host, via, connection, .. } = &wanted.origin else { return None };
        // The session's own connection may be dead without our knowing, so it gets only one try.
        let (_, link) =
            (self.links.find(|peer| peer.connection == *connection && wanted.pending.tries <= 1))
                .or_else(|| self.links.find(|peer| peer.is(host)))
                .or_else(|| self.links.find(|peer| via.as_ref().is_some_and(|via| peer.is(via))))
                .or_else(|| self.links.find(|peer| peer.is_relay))?;
        Some(link)
    }
}
