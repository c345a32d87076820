//! Writing a packet.

use super::attribute::{self, Code};
use super::packet::{HEADER, LONGEST, Packet, code};
use super::secret::Secret;

pub(crate) struct Builder {
    bytes: Vec<u8>,
    is_signed: bool,
}

impl Builder {
    /// Message-Authenticator comes first, so that nothing can be forged in front of it. Accounting has none.
    pub(crate) fn new(code: u8) -> Self {
        let is_signed = !matches!(code, code::ACCOUNTING_REQUEST | code::ACCOUNTING_RESPONSE);
        let mut new = Self { bytes: vec![0; HEADER], is_signed };
        new.bytes[0] = code;
        if is_signed {
            new.add(attribute::MESSAGE_AUTHENTICATOR, [0; 16]);
        }
        new
    }

    /// A value that is too long is cut, and an empty one is left out.
    pub(crate) fn add(&mut self, code: Code, value: impl AsRef<[u8]>) -> &mut Self {
        let value = value.as_ref();
        let value = &value[..value.len().min(code.most_bytes())];
        let length =
            |more: usize| u8::try_from(value.len() + more).expect("the value has been cut");
        if !value.is_empty() {
            if code.0 != 0 {
                self.bytes.extend([attribute::VENDOR_SPECIFIC.1, length(8)]);
                self.bytes.extend(code.0.to_be_bytes());
            }
            self.bytes.extend([code.1, length(2)]);
            self.bytes.extend(value);
        }
        self
    }

    pub(super) fn number(&mut self, code: Code, value: u32) -> &mut Self {
        self.add(code, value.to_be_bytes())
    }

    /// Fills in the header with `authenticator`, and signs. `None` if the packet is too long.
    fn sign(mut self, id: u8, authenticator: &[u8], secret: &Secret) -> Option<Vec<u8>> {
        let length =
            u16::try_from(self.bytes.len()).ok().filter(|own| usize::from(*own) <= LONGEST)?;
        self.bytes[1] = id;
        self.bytes[2..4].copy_from_slice(&length.to_be_bytes());
        self.bytes[4..HEADER].copy_from_slice(authenticator);
        if self.is_signed {
            let signature = secret.mac(&[&self.bytes]);
            self.bytes[HEADER + 2..HEADER + 18].copy_from_slice(&signature);
        }
        if self.bytes[0] != code::ACCESS_REQUEST {
            let digest = secret.digest(&self.bytes, authenticator);
            self.bytes[4..HEADER].copy_from_slice(&digest);
        }
        Some(self.bytes)
    }

    pub(crate) fn answer(mut self, request: &Packet, secret: &Secret) -> Option<Vec<u8>> {
        request
            .each(attribute::PROXY_STATE)
            .for_each(|state| _ = self.add(attribute::PROXY_STATE, state));
        self.sign(request.id(), request.authenticator(), secret)
    }

    /// An Access-Request from here is only for a benchmark, and hides no password.
    pub(crate) fn request(self, id: u8, secret: &Secret) -> Option<Vec<u8>> {
        let nonce = if self.bytes[0] == code::ACCESS_REQUEST { fastrand::u128(..) } else { 0 };
        self.sign(id, &nonce.to_be_bytes(), secret)
    }
}
