//! What an Access-Request offers to show that its user knows the password, and what its answer must then say.

use super::attribute;
use super::builder::Builder;
use super::eap::{self, Message};
use super::mschap::{Exchange, Success};
use super::packet::Packet;
use super::secret::{Secret, is_equal, md5};

/// MPPE is allowed, with keys of 40 or 128 bits (RFC 2548, sections 2.4.4 and 2.4.5).
const ENCRYPTION: (u32, u32) = (1, 6);

enum Method {
    None,
    Pap(Vec<u8>),
    /// CHAP and EAP-MD5.
    Digest {
        id: u8,
        challenge: Vec<u8>,
        response: Vec<u8>,
    },
    MsChap(u8, Exchange, Option<Success>),
    EapIdentity,
    Unfit(&'static str),
}

pub(crate) struct Proof {
    method: Method,
    /// The identifier of its EAP message.
    eap: Option<u8>,
}

fn without_eap(request: &Packet, secret: &Secret) -> Method {
    let [pap, chap, mschap, old] = [
        attribute::USER_PASSWORD,
        attribute::CHAP_PASSWORD,
        attribute::MS_CHAP2_RESPONSE,
        attribute::MS_CHAP_RESPONSE,
    ]
    .map(|code| request.get(code));
    let own_challenge = request.get(attribute::MS_CHAP_CHALLENGE).filter(|own| own.len() == 16);
    if let Some(hidden) = pap {
        Method::Pap(secret.reveal(hidden, request.authenticator()))
    } else if let Some((id, response)) = chap.and_then(<[u8]>::split_first) {
        let challenge = request.get(attribute::CHAP_CHALLENGE).unwrap_or(request.authenticator());
        Method::Digest { id: *id, challenge: challenge.into(), response: response.into() }
    } else if let Some((own, (head, response))) =
        own_challenge.zip(mschap.filter(|own| own.len() == 50).and_then(<[u8]>::split_last_chunk))
    {
        let user = request.get(attribute::USER_NAME).unwrap_or_default();
        Method::MsChap(head[0], Exchange::new(own, &head[2..18], user, *response), None)
    } else if chap.or(mschap).or(old).is_some() {
        Method::Unfit("This server takes only PAP, CHAP, MS-CHAPv2 and EAP-MD5.")
    } else {
        Method::None
    }
}

impl Proof {
    /// For a request whose user somebody else has authenticated.
    pub(crate) const NONE: Self = Self { method: Method::None, eap: None };

    /// `now` is in seconds.
    pub(crate) fn of(request: &Packet, secret: &Secret, now: i64) -> Self {
        let Some((id, message)) = eap::read(request, secret, now) else {
            return Self { method: without_eap(request, secret), eap: None };
        };
        let method = match message {
            _ if request.get(attribute::MESSAGE_AUTHENTICATOR).is_none() => {
                Method::Unfit("EAP needs a Message-Authenticator.")
            }
            Message::Identity => Method::EapIdentity,
            Message::Md5 { challenge, response } => Method::Digest { id, challenge, response },
            Message::Unfit(cause) => Method::Unfit(cause),
        };
        Self { method, eap: Some(id) }
    }

    pub(crate) fn is_none(&self) -> bool {
        matches!(self.method, Method::None)
    }

    /// Why no password could fit it.
    pub(crate) fn fault(&self) -> Option<&'static str> {
        match self.method {
            Method::Unfit(cause) => Some(cause),
            Method::None => Some("The request has no password."),
            _ => None,
        }
    }

    /// The answer to a request that only begins an exchange.
    pub(crate) fn challenge(&self, secret: &Secret, now: i64) -> Option<Builder> {
        eap::challenge(
            self.eap.filter(|_| matches!(self.method, Method::EapIdentity))?,
            secret,
            now,
        )
    }

    /// The password itself, which only PAP sends.
    pub(crate) fn password(&self) -> Option<&[u8]> {
        match &self.method {
            Method::Pap(password) => Some(password),
            _ => None,
        }
    }

    pub(crate) fn check(&mut self, password: &[u8]) -> bool {
        match &mut self.method {
            Method::Pap(said) => is_equal(said, password),
            Method::Digest { id, challenge, response } => {
                is_equal(response, &md5(&[&[*id], password, challenge]))
            }
            Method::MsChap(_, exchange, success) => {
                *success = exchange.check(password);
                success.is_some()
            }
            Method::None | Method::EapIdentity | Method::Unfit(_) => false,
        }
    }

    pub(crate) fn accept(&self, answer: &mut Builder, request: &Packet, secret: &Secret) {
        self.eap
            .into_iter()
            .for_each(|id| _ = answer.add(attribute::EAP_MESSAGE, [eap::SUCCESS, id, 0, 4]));
        if let Method::MsChap(id, _, Some(success)) = &self.method {
            let (salt, hide) = (fastrand::u16(..), |key, salt| {
                secret.hide_key(key, request.authenticator(), salt)
            });
            answer
                .add(attribute::MS_CHAP2_SUCCESS, [&[*id], success.message.as_bytes()].concat())
                .add(attribute::MS_MPPE_SEND_KEY, hide(success.send_key, salt))
                .add(attribute::MS_MPPE_RECV_KEY, hide(success.receive_key, salt ^ 1))
                .number(attribute::MS_MPPE_ENCRYPTION_POLICY, ENCRYPTION.0)
                .number(attribute::MS_MPPE_ENCRYPTION_TYPES, ENCRYPTION.1);
        }
    }

    pub(crate) fn reject(&self, answer: &mut Builder, why: &str) {
        // RFC 3579, section 2.6.5, forbids a Reply-Message beside EAP.
        match self.eap {
            Some(id) => answer.add(attribute::EAP_MESSAGE, [eap::FAILURE, id, 0, 4]),
            None => answer.add(attribute::REPLY_MESSAGE, why),
        };
        if let Method::MsChap(id, ..) = self.method {
            let error = format!("E=691 R=0 C={:032X} V=3 M={why}", fastrand::u128(..));
            answer.add(attribute::MS_CHAP_ERROR, [&[id], error.as_bytes()].concat());
        }
    }
}
