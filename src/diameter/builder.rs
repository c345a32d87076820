//! Writing messages.

use std::net::IpAddr;

use bytes::{BufMut, Bytes};

use super::avp::Code;
use super::message::{
    AVP_MANDATORY, AVP_VENDOR, Avp, HEADER_BYTES, Header, RETRANSMITTED, UNIX_EPOCH, VERSION,
};

/// Enough for a usual answer without growing.
const FIRST_BYTES: usize = 384;

/// A message under construction.
pub(crate) struct Builder {
    pub(super) header: Header,
    bytes: Vec<u8>,
}

impl Builder {
    pub(super) fn new(header: Header) -> Self {
        let mut bytes = Vec::with_capacity(FIRST_BYTES);
        bytes.put_bytes(0, HEADER_BYTES);
        Self { header, bytes }
    }

    /// Writes an AVP's header, then whatever `data` adds, then the length and the padding.
    fn nest(
        &mut self,
        code: u32,
        flags: u8,
        vendor: u32,
        data: impl FnOnce(&mut Self),
    ) -> &mut Self {
        let start = self.bytes.len();
        self.bytes.put_u64(u64::from(code) << 32 | u64::from(flags) << 24);
        if flags & AVP_VENDOR != 0 {
            self.bytes.put_u32(vendor);
        }
        data(self);
        let length = self.bytes.len() - start;
        self.bytes[start + 5..start + 8].copy_from_slice(&(length as u64).to_be_bytes()[5..]);
        self.bytes.extend_from_slice(&[0; 4]);
        self.bytes.truncate(start + length.next_multiple_of(4));
        self
    }

    pub(crate) fn group(&mut self, code: Code, members: impl FnOnce(&mut Self)) -> &mut Self {
        let flags = if code.vendor == 0 { 0 } else { AVP_VENDOR }
            | if code.mandatory { AVP_MANDATORY } else { 0 };
        self.nest(code.code, flags, code.vendor, members)
    }

    pub(crate) fn bytes(&mut self, code: Code, data: impl AsRef<[u8]>) -> &mut Self {
        self.group(code, |avp| avp.bytes.put_slice(data.as_ref()))
    }

    pub(crate) fn u32(&mut self, code: Code, value: u32) -> &mut Self {
        self.bytes(code, value.to_be_bytes())
    }

    pub(crate) fn u64(&mut self, code: Code, value: u64) -> &mut Self {
        self.bytes(code, value.to_be_bytes())
    }

    /// `seconds` since 1970. The 32 bits wrap in 2036, as the RFC intends.
    pub(crate) fn time(&mut self, code: Code, seconds: i64) -> &mut Self {
        self.bytes(code, &seconds.wrapping_add(UNIX_EPOCH).to_be_bytes()[4..])
    }

    pub(super) fn address(&mut self, code: Code, address: IpAddr) -> &mut Self {
        match address.to_canonical() {
            IpAddr::V4(v4) => self.bytes(code, [&[0, 1], &v4.octets()[..]].concat()),
            IpAddr::V6(v6) => self.bytes(code, [&[0, 2], &v6.octets()[..]].concat()),
        }
    }

    /// Marks a request as one that may have been sent before.
    pub(crate) fn retransmitted(&mut self) {
        self.header.flags |= RETRANSMITTED;
    }

    /// Gives a request the End-to-End Identifier that its repeats must have too (RFC 6733, 3).
    pub(crate) fn identify(&mut self, end_to_end: u32) {
        self.header.end_to_end = end_to_end;
    }

    /// Adds an AVP of another message as it is.
    pub(crate) fn copy(&mut self, avp: Avp<'_>) -> &mut Self {
        self.nest(avp.code, avp.flags, avp.vendor, |copy| copy.bytes.put_slice(avp.data))
    }

    pub(crate) fn finish(self) -> Bytes {
        self.into_bytes().into()
    }

    pub(super) fn into_bytes(mut self) -> Vec<u8> {
        let length = self.bytes.len();
        let mut head = &mut self.bytes[..];
        head.put_u8(VERSION);
        head.put_uint(length as u64, 3);
        head.put_u8(self.header.flags);
        head.put_uint(self.header.command.into(), 3);
        head.put_u32(self.header.application);
        head.put_u32(self.header.hop_by_hop);
        head.put_u32(self.header.end_to_end);
        self.bytes
    }
}
