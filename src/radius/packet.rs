//! A packet whose lengths have been checked. Its attributes are read where they stand.

use std::borrow::Cow;

use bytes::Bytes;

use super::attribute::{self, Code};

pub(super) const HEADER: usize = 20;
pub(super) const LONGEST: usize = 4096;

pub(crate) mod code {
    pub(crate) const ACCESS_REQUEST: u8 = 1;
    pub(crate) const ACCESS_ACCEPT: u8 = 2;
    pub(crate) const ACCESS_REJECT: u8 = 3;
    pub(crate) const ACCOUNTING_REQUEST: u8 = 4;
    pub(crate) const ACCOUNTING_RESPONSE: u8 = 5;
    pub(crate) const ACCESS_CHALLENGE: u8 = 11;
    pub(crate) const STATUS_SERVER: u8 = 12;
    /// Its ACK has the next number and its NAK the one after that. So has a CoA-Request's.
    pub(crate) const DISCONNECT_REQUEST: u8 = 40;
    pub(crate) const COA_REQUEST: u8 = 43;
}

#[derive(Debug, Clone)]
pub(crate) struct Packet(Bytes);

/// The type and the value of the first attribute, and what follows it.
fn split(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let [kind, length, rest @ ..] = bytes else { return None };
    let (value, rest) = rest.split_at_checked(usize::from(*length).checked_sub(2)?)?;
    Some((*kind, value, rest))
}

fn is_whole(mut bytes: &[u8]) -> bool {
    while let Some((_, _, rest)) = split(bytes) {
        bytes = rest;
    }
    bytes.is_empty()
}

impl Packet {
    /// What follows the packet's own length is padding.
    pub(crate) fn parse(datagram: &[u8]) -> Result<Self, &'static str> {
        let [_, _, high, low, ..] = *datagram else { return Err("it is shorter than a header") };
        let length = usize::from(u16::from_be_bytes([high, low]));
        if !(HEADER..=LONGEST).contains(&length) {
            return Err("its Length is not 20 to 4096");
        }
        let bytes = datagram.get(..length).ok_or("it is shorter than its Length")?;
        match is_whole(&bytes[HEADER..]) {
            true => Ok(Self(Bytes::copy_from_slice(bytes))),
            false => Err("an attribute has a wrong length"),
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn code(&self) -> u8 {
        self.0[0]
    }

    pub(super) fn id(&self) -> u8 {
        self.0[1]
    }

    pub(super) fn authenticator(&self) -> &[u8] {
        &self.0[4..HEADER]
    }

    /// With a vendor's attributes in place of the Vendor-Specific that holds them, if they have the usual form.
    pub(super) fn attributes(&self) -> impl Iterator<Item = (Code, &[u8])> {
        let (mut outer, mut vendor, mut inner) = (&self.0[HEADER..], 0, &[][..]);
        std::iter::from_fn(move || {
            while inner.is_empty() {
                let (kind, value, rest) = split(outer)?;
                outer = rest;
                match value
                    .split_first_chunk()
                    .filter(|_| Code(0, kind) == attribute::VENDOR_SPECIFIC)
                {
                    Some((number, own)) if *number != [0; 4] && is_whole(own) => {
                        (vendor, inner) = (u32::from_be_bytes(*number), own);
                    }
                    _ => return Some((Code(0, kind), value)),
                }
            }
            let (kind, value, rest) = split(inner)?;
            inner = rest;
            Some((Code(vendor, kind), value))
        })
    }

    pub(crate) fn each(&self, code: Code) -> impl Iterator<Item = &[u8]> {
        self.attributes().filter(move |(own, _)| *own == code).map(|(_, value)| value)
    }

    pub(crate) fn get(&self, code: Code) -> Option<&[u8]> {
        self.each(code).next()
    }

    /// Without the zero byte that some clients end it with.
    pub(crate) fn text(&self, code: Code) -> Option<Cow<'_, str>> {
        let value = self.get(code)?;
        Some(String::from_utf8_lossy(value.strip_suffix(&[0]).unwrap_or(value)))
    }

    pub(crate) fn number(&self, code: Code) -> Result<Option<u32>, &'static str> {
        let value = self.get(code).map(<[u8; 4]>::try_from).transpose();
        Ok(value.map_err(|_| "a number does not have four bytes")?.map(u32::from_be_bytes))
    }

    /// Where the value of its Message-Authenticator begins.
    pub(super) fn signature_place(&self) -> Option<usize> {
        let mut rest = &self.0[HEADER..];
        loop {
            let (kind, _, after) = split(rest)?;
            if Code(0, kind) == attribute::MESSAGE_AUTHENTICATOR {
                return Some(self.0.len() - rest.len() + 2);
            }
            rest = after;
        }
    }
}
