//! This node, and the messages of the base protocol that it sends.

use std::net::IpAddr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, SystemTime};

use super::message::{ERROR, Header, PROXIABLE, REQUEST};
use super::{Avp, Avps, Builder, Fault, Message, VENDOR_3GPP, avp, result};

pub(super) const CAPABILITIES_EXCHANGE: u32 = 257;
pub(crate) const RE_AUTH: u32 = 258;
pub(crate) const ACCOUNTING: u32 = 271;
pub(crate) const ABORT_SESSION: u32 = 274;
pub(super) const DEVICE_WATCHDOG: u32 = 280;
pub(super) const DISCONNECT_PEER: u32 = 282;

pub(crate) const ACCOUNTING_APPLICATION: u32 = 3;
/// The longest host name, by RFC 1035.
const HOST_BYTES: usize = 255;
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
    /// It also takes accounting records.
    pub(crate) accounting: bool,
    /// Other hosts and realms whose requests it serves.
    pub(crate) aliases: Vec<String>,
    /// How long a peer may be silent before it is probed.
    pub(crate) watchdog: Duration,
}

/// The other end of one connection, as it has introduced itself.
#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) host: String,
    pub(crate) realm: String,
    pub(crate) state: Option<u32>,
    pub(crate) is_relay: bool,
    /// It is the server of the partner with that `realm`, and no ordinary client.
    pub(crate) is_partner: bool,
    /// Tells its connections apart, also across our restarts.
    pub(crate) connection: u64,
    /// Where it has connected from. `None` if we have dialled it.
    pub(crate) from: Option<IpAddr>,
}

impl<'a> Avp<'a> {
    /// A DiameterIdentity.
    pub(crate) fn host(self) -> Result<&'a str, Fault> {
        match self.text()? {
            host if (1..=HOST_BYTES).contains(&host.len())
                && host.bytes().all(|byte| byte.is_ascii_graphic()) =>
            {
                Ok(host)
            }
            _ => Err(Fault::invalid(self, "it is not a host name")),
        }
    }
}

/// The applications in a capabilities exchange.
fn offers(theirs: Avps<'_>) -> impl Iterator<Item = u32> {
    let of_vendors = theirs.each(avp::VENDOR_SPECIFIC_APPLICATION_ID).flat_map(Avp::group);
    let offers = theirs
        .chain(of_vendors)
        .filter(|offer| offer.is(avp::AUTH_APPLICATION_ID) || offer.is(avp::ACCT_APPLICATION_ID));
    offers.filter_map(|offer| offer.u32().ok())
}

impl Peer {
    pub(super) fn read(theirs: Avps<'_>) -> Result<Self, Fault> {
        Ok(Self {
            host: theirs.require(avp::ORIGIN_HOST)?.host()?.into(),
            realm: theirs.require(avp::ORIGIN_REALM)?.host()?.into(),
            state: theirs.u32(avp::ORIGIN_STATE_ID)?.filter(|&state| state != 0),
            is_relay: offers(theirs).any(|offer| offer == RELAY),
            is_partner: false,
            connection: fastrand::u64(..),
            from: None,
        })
    }

    pub(crate) fn is(&self, host: &str) -> bool {
        self.host == host || self.host.eq_ignore_ascii_case(host)
    }
}

impl Node {
    pub(super) fn serves(&self, application: u32) -> bool {
        application == self.application
            || (self.accounting && application == ACCOUNTING_APPLICATION)
    }

    /// Whether a request is meant for this node, which forwards nothing (RFC 6733, section 6.1).
    pub(crate) fn check_destination(&self, request: Avps<'_>) -> Result<(), Fault> {
        let names = |avp: Avp<'_>, name: &String| avp.data.eq_ignore_ascii_case(name.as_bytes());
        let is_ours =
            |avp, own| names(avp, own) || self.aliases.iter().any(|alias| names(avp, alias));
        if let Some(record) =
            request.each(avp::ROUTE_RECORD).find(|record| names(*record, &self.host))
        {
            return Err(Fault::about(
                result::LOOP_DETECTED,
                record,
                "the request has been here before",
            ));
        }
        let named = |code| request.get(code).filter(|name| !name.data.is_empty());
        match (named(avp::DESTINATION_HOST), named(avp::DESTINATION_REALM)) {
            (Some(host), _) if is_ours(host, &self.host) => Ok(()),
            (_, Some(realm)) if !is_ours(realm, &self.realm) => Err(Fault::about(
                result::REALM_NOT_SERVED,
                realm,
                &format!("this is the realm {}", self.realm),
            )),
            (Some(host), _) => Err(Fault::about(
                result::UNABLE_TO_DELIVER,
                host,
                &format!("this is {}", self.host),
            )),
            _ => Ok(()),
        }
    }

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
        if self.accounting {
            message.u32(avp::ACCT_APPLICATION_ID, ACCOUNTING_APPLICATION);
        }
    }

    pub(super) fn check_applications(&self, theirs: Avps<'_>) -> Result<(), Fault> {
        if offers(theirs).any(|offer| self.serves(offer) || offer == RELAY) {
            return Ok(());
        }
        Err(Fault::new(
            result::NO_COMMON_APPLICATION,
            format!("the peer does not offer application {}", self.application),
        ))
    }

    /// Whether we have an application in common with a peer, and it does not want to start TLS now.
    pub(super) fn check_capabilities(&self, theirs: Avps<'_>) -> Result<(), Fault> {
        self.check_applications(theirs)?;
        let mut security = theirs.each(avp::INBAND_SECURITY_ID).peekable();
        if security.peek().is_some()
            && !security.any(|kind| kind.u32().is_ok_and(|kind| kind == NO_INBAND_SECURITY))
        {
            return Err(Fault::new(result::NO_COMMON_SECURITY, "the peer insists on in-band TLS"));
        }
        Ok(())
    }
}

/// For a request. They start from the time, to differ after a restart.
pub(crate) fn identifier() -> u32 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| {
        let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        AtomicU32::new(u32::try_from(seconds & 0xfff).unwrap_or(0) << 20 | fastrand::u32(..1 << 20))
    });
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Gives a request its identifiers, but for an End-to-End Identifier that it has.
pub(super) fn number(request: &mut Builder) -> u32 {
    let (id, header) = (identifier(), &mut request.header);
    header.hop_by_hop = id;
    if header.end_to_end == 0 {
        header.end_to_end = id;
    }
    id
}
