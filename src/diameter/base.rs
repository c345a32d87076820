//! This node, and the messages of the base protocol that it sends.

use std::net::IpAddr;
use std::time::Duration;

use super::message::{ERROR, Header, PROXIABLE, REQUEST};
use super::{Avps, Builder, Fault, Message, VENDOR_3GPP, avp, result};

pub(super) const CAPABILITIES_EXCHANGE: u32 = 257;
pub(super) const DEVICE_WATCHDOG: u32 = 280;
pub(super) const DISCONNECT_PEER: u32 = 282;

/// A relay offers this in place of every application.
const RELAY: u32 = u32::MAX;
const NO_INBAND_SECURITY: u32 = 0;
/// The Disconnect-Cause after which a peer should try to connect again.
const REBOOTING: u32 = 0;

#[derive(Debug, Clone)]
pub(crate) struct Node {
    pub(crate) host: String,
    pub(crate) realm: String,
    /// The application that it offers.
    pub(crate) application: u32,
    /// How long a peer may be silent before it is probed.
    pub(crate) watchdog: Duration,
}

impl Node {
    /// A request of the node's application, in a session. The connection numbers it.
    pub(crate) fn request(&self, command: u32, session: &str) -> Builder {
        let mut request = Builder::new(Header {
            flags: REQUEST | PROXIABLE,
            command,
            application: self.application,
            ..Header::default()
        });
        self.sign(request.bytes(avp::SESSION_ID, session));
        request
    }

    pub(super) fn base_request(&self, command: u32) -> Builder {
        let mut request = Builder::new(Header { flags: REQUEST, command, ..Header::default() });
        self.sign(&mut request);
        if command == DISCONNECT_PEER {
            request.u32(avp::DISCONNECT_CAUSE, REBOOTING);
        }
        request
    }

    fn sign(&self, message: &mut Builder) {
        message.bytes(avp::ORIGIN_HOST, &self.host).bytes(avp::ORIGIN_REALM, &self.realm);
    }

    /// An answer as RFC 6733, section 6.2, wants it, with what `body` adds.
    pub(crate) fn answer(
        &self,
        request: &Message,
        result: u32,
        body: impl FnOnce(&mut Builder),
    ) -> Builder {
        let error = if result::is_protocol_error(result) { ERROR } else { 0 };
        let mut answer = Builder::new(Header {
            flags: request.header.flags & PROXIABLE | error,
            ..request.header
        });
        if let Some(session) = request.avps().get(avp::SESSION_ID) {
            answer.bytes(avp::SESSION_ID, session.data);
        }
        self.sign(answer.u32(avp::RESULT_CODE, result));
        body(&mut answer);
        for proxy in request.avps().each(avp::PROXY_INFO) {
            answer.copy(proxy);
        }
        answer
    }

    pub(crate) fn refuse(&self, request: &Message, fault: &Fault) -> Builder {
        self.answer(request, fault.result, |answer| fault.explain(answer))
    }

    /// There is no Origin-State-Id: a new one would tell peers that our sessions are lost, and
    /// they outlive every restart.
    pub(super) fn capabilities(&self, message: &mut Builder, address: IpAddr) {
        message
            .address(avp::HOST_IP_ADDRESS, address)
            .u32(avp::VENDOR_ID, 0)
            .bytes(avp::PRODUCT_NAME, "Tariffa")
            .u32(avp::SUPPORTED_VENDOR_ID, VENDOR_3GPP)
            .u32(avp::AUTH_APPLICATION_ID, self.application)
            // Again under 3GPP's vendor id, which is how IMS nodes name it.
            .group(avp::VENDOR_SPECIFIC_APPLICATION_ID, |offer| {
                offer
                    .u32(avp::VENDOR_ID, VENDOR_3GPP)
                    .u32(avp::AUTH_APPLICATION_ID, self.application);
            });
    }

    /// Whether we have an application and a kind of security in common with a peer.
    pub(super) fn check_capabilities(&self, theirs: Avps<'_>) -> Result<(), Fault> {
        let of_vendors =
            theirs.each(avp::VENDOR_SPECIFIC_APPLICATION_ID).flat_map(|offer| offer.group());
        let in_common = (theirs.chain(of_vendors))
            .filter(|offer| {
                offer.is(avp::AUTH_APPLICATION_ID) || offer.is(avp::ACCT_APPLICATION_ID)
            })
            .any(|offer| offer.u32().is_ok_and(|id| id == self.application || id == RELAY));
        if !in_common {
            return Err(Fault::new(
                result::NO_COMMON_APPLICATION,
                format!("the peer does not offer application {}", self.application),
            ));
        }
        let mut security = theirs.each(avp::INBAND_SECURITY_ID).peekable();
        if security.peek().is_some()
            && !security.any(|kind| kind.u32().is_ok_and(|kind| kind == NO_INBAND_SECURITY))
        {
            return Err(Fault::new(result::NO_COMMON_SECURITY, "the peer insists on in-band TLS"));
        }
        Ok(())
    }
}
