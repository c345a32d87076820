//! A client's shared secret, and all that is signed or hidden with it.

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

use super::attribute;
use super::packet::{HEADER, Packet, code};

pub(crate) struct Secret(Vec<u8>);

pub(super) fn md5(parts: &[&[u8]]) -> [u8; 16] {
    parts.iter().fold(Md5::new(), |own, part| own.chain_update(part)).finalize().into()
}

pub(super) fn is_equal(one: &[u8], other: &[u8]) -> bool {
    one.ct_eq(other).into()
}

impl Secret {
    pub(crate) fn new(secret: &str) -> Self {
        Self(secret.into())
    }

    pub(super) fn mac(&self, parts: &[&[u8]]) -> [u8; 16] {
        let mac = Hmac::<Md5>::new_from_slice(&self.0).expect("HMAC takes a key of any length");
        parts.iter().fold(mac, |own, part| own.chain_update(part)).finalize().into_bytes().into()
    }

    /// The Authenticator of a packet, which is worked out with `other` in that place.
    pub(super) fn digest(&self, packet: &[u8], other: &[u8]) -> [u8; 16] {
        md5(&[&packet[..4], other, &packet[HEADER..], &self.0])
    }

    /// True without a Message-Authenticator (RFC 3579, section 3.2).
    fn has_signed(&self, packet: &Packet, authenticator: &[u8]) -> bool {
        let (bytes, said) = (packet.bytes(), packet.get(attribute::MESSAGE_AUTHENTICATOR));
        packet.signature_place().zip(said).is_none_or(|(place, said)| {
            let parts = [
                &bytes[..4],
                authenticator,
                &bytes[HEADER..place],
                &[0; 16],
                &bytes[place + said.len()..],
            ];
            is_equal(said, &self.mac(&parts))
        })
    }

    /// Whether nothing in a request speaks against this secret. An Access-Request can show it only by a
    /// Message-Authenticator.
    pub(crate) fn fits_request(&self, request: &Packet) -> bool {
        match request.code() {
            code::ACCESS_REQUEST | code::STATUS_SERVER => {
                self.has_signed(request, request.authenticator())
            }
            _ => is_equal(request.authenticator(), &self.digest(request.bytes(), &[0; 16])),
        }
    }

    pub(super) fn fits_answer(&self, answer: &Packet, request: &[u8]) -> bool {
        let asked = &request[4..HEADER];
        answer.id() == request[1]
            && is_equal(answer.authenticator(), &self.digest(answer.bytes(), asked))
    }

    /// A User-Password (RFC 2865, section 5.2).
    pub(super) fn reveal(&self, hidden: &[u8], authenticator: &[u8]) -> Vec<u8> {
        let blocks = hidden.chunks(16).zip([authenticator].into_iter().chain(hidden.chunks(16)));
        let mut plain: Vec<u8> = blocks
            .flat_map(|(block, before)| {
                block.iter().zip(md5(&[&self.0, before])).map(|(own, pad)| own ^ pad)
            })
            .collect();
        while plain.pop_if(|last| *last == 0).is_some() {}
        plain
    }

    /// An MPPE key, behind its salt (RFC 2548, section 2.4.2).
    pub(super) fn hide_key(&self, key: [u8; 16], authenticator: &[u8], salt: u16) -> Vec<u8> {
        let salt = (salt | 0x8000).to_be_bytes();
        let (mut hidden, mut before) =
            ([&salt[..], &[16], &key, &[0; 15]].concat(), [authenticator, &salt].concat());
        for block in hidden[2..].chunks_mut(16) {
            block.iter_mut().zip(md5(&[&self.0, &before])).for_each(|(own, pad)| *own ^= pad);
            before = block.into();
        }
        hidden
    }
}
