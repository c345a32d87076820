//! Reading messages. Nothing is copied: an [`Avp`] points into the bytes that arrived.

use bytes::Bytes;
use nom::number::complete::{be_u8, be_u24, be_u32};
use nom::{IResult, Parser};

use super::avp::Code;

pub(super) const HEADER_BYTES: usize = 20;
pub(super) const VERSION: u8 = 1;

pub(super) const REQUEST: u8 = 0x80;
pub(super) const PROXIABLE: u8 = 0x40;
pub(super) const ERROR: u8 = 0x20;
pub(super) const RETRANSMITTED: u8 = 0x10;

pub(super) const AVP_VENDOR: u8 = 0x80;
pub(super) const AVP_MANDATORY: u8 = 0x40;

/// Seconds from 1900, where Diameter's time starts, to 1970.
pub(super) const UNIX_EPOCH: i64 = 2_208_988_800;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Header {
    pub(super) flags: u8,
    pub(crate) command: u32,
    pub(crate) application: u32,
    pub(super) hop_by_hop: u32,
    pub(super) end_to_end: u32,
}

impl Header {
    /// The version, the message's length and the header; `None` if there are too few bytes.
    pub(super) fn parse(bytes: &[u8]) -> Option<(u8, usize, Self)> {
        let fields: IResult<_, _, ()> =
            (be_u8, be_u24, be_u8, be_u24, be_u32, be_u32, be_u32).parse(bytes);
        let (_, (version, length, flags, command, application, hop_by_hop, end_to_end)) =
            fields.ok()?;
        Some((
            version,
            length as usize,
            Self { flags, command, application, hop_by_hop, end_to_end },
        ))
    }

    pub(crate) fn is_request(&self) -> bool {
        self.flags & REQUEST != 0
    }

    pub(crate) fn is_retransmitted(&self) -> bool {
        self.flags & RETRANSMITTED != 0
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Message {
    pub(crate) header: Header,
    pub(super) body: Bytes,
    starts: Starts,
}

/// For each remainder of a code, where a search for it begins, in fours of bytes.
type Starts = [u8; REMAINDERS];
const REMAINDERS: usize = 64;
/// In place of a start: no AVP has such a code.
const NOWHERE: u8 = u8::MAX;

impl Message {
    /// A request is searched some fifty times, and mostly for what it does not have.
    pub(super) fn new(header: Header, body: Bytes) -> Self {
        let (mut starts, mut avps, mut start) = ([NOWHERE; REMAINDERS], Avps::of(&body), 0);
        while let Some(avp) = avps.next() {
            let first = &mut starts[avp.code as usize % REMAINDERS];
            *first = start.min(*first);
            let next = u8::try_from((body.len() - avps.bytes.len()) / 4);
            start = next.ok().filter(|next| *next != NOWHERE).unwrap_or(start);
        }
        Self { header, body, starts }
    }

    /// One whole message, such as we have built.
    pub(super) fn parse(bytes: &Bytes) -> Option<Self> {
        Some(Self::new(Header::parse(bytes)?.2, bytes.slice(HEADER_BYTES..)))
    }

    pub(crate) fn avps(&self) -> Avps<'_> {
        Avps { bytes: &self.body, starts: Some(&self.starts) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Avp<'a> {
    pub(super) code: u32,
    pub(super) flags: u8,
    pub(super) vendor: u32,
    pub(crate) data: &'a [u8],
}

/// The AVPs of a message or a group. As an iterator it ends at the first that is malformed;
/// `Dictionary::check` is what reports that one.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Avps<'a> {
    bytes: &'a [u8],
    /// Those of a whole message.
    starts: Option<&'a Starts>,
}

/// The header, the AVP's length, and the header's length. With nom's combinators here, searching
/// took a fifth of the server's time.
#[inline]
fn avp_header(input: &[u8]) -> Option<(Avp<'static>, usize, usize)> {
    let (&[a, b, c, d, flags, e, f, g], rest) = input.split_first_chunk()?;
    let (vendor, own) = if flags & AVP_VENDOR == 0 {
        (0, 8)
    } else {
        (u32::from_be_bytes(*rest.first_chunk()?), 12)
    };
    let header = Avp { code: u32::from_be_bytes([a, b, c, d]), flags, vendor, data: &[] };
    Some((header, u32::from_be_bytes([0, e, f, g]) as usize, own))
}

impl<'a> Avps<'a> {
    pub(super) fn of(bytes: &'a [u8]) -> Self {
        Self { bytes, starts: None }
    }

    /// The next AVP, or as much of its header as there is if its length is impossible.
    pub(super) fn try_next(&mut self) -> Option<Result<Avp<'a>, Avp<'static>>> {
        let input = self.bytes;
        if input.is_empty() {
            return None;
        }
        Some(self.next().ok_or_else(|| {
            let mut padded = [0; 12];
            padded.iter_mut().zip(input).for_each(|(to, from)| *to = *from);
            avp_header(&padded).expect("twelve bytes hold a header").0
        }))
    }

    pub(crate) fn each(self, code: Code) -> impl Iterator<Item = Avp<'a>> {
        let from = match self.starts.map(|starts| starts[code.code as usize % REMAINDERS]) {
            Some(NOWHERE) => &[],
            start => &self.bytes[4 * usize::from(start.unwrap_or(0))..],
        };
        Self::of(from).filter(move |avp| avp.is(code))
    }

    /// The first with that code. Real clients repeat AVPs that the grammar allows once.
    pub(crate) fn get(self, code: Code) -> Option<Avp<'a>> {
        self.each(code).next()
    }

    /// The first AVP at the end of a path of groups.
    #[inline]
    pub(crate) fn at(self, path: &[Code]) -> Option<Avp<'a>> {
        self.get(*path.first()?).and_then(|_| self.along(path))
    }

    fn along(self, path: &[Code]) -> Option<Avp<'a>> {
        let (first, rest) = path.split_first()?;
        self.each(*first)
            .find_map(|avp| if rest.is_empty() { Some(avp) } else { avp.group().along(rest) })
    }
}

impl<'a> Iterator for Avps<'a> {
    type Item = Avp<'a>;

    #[inline]
    fn next(&mut self) -> Option<Avp<'a>> {
        let input = std::mem::take(self).bytes;
        let (header, length, own) = avp_header(input)?;
        let data = input.get(own..length)?;
        // Some stacks leave the last AVP of a group unpadded.
        self.bytes = input.get((length + 3) & !3..).unwrap_or_default();
        Some(Avp { data, ..header })
    }
}

impl<'a> Avp<'a> {
    pub(crate) fn is(&self, code: Code) -> bool {
        self.code == code.code && self.vendor == code.vendor
    }

    pub(crate) fn is_mandatory(&self) -> bool {
        self.flags & AVP_MANDATORY != 0
    }

    pub(crate) fn group(self) -> Avps<'a> {
        Avps::of(self.data)
    }
}
