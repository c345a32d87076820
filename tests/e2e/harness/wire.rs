//! Diameter for tests. It shares no code with the server's, and can say things that are wrong.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{PATIENCE, unique};

pub(crate) const REQUEST: u8 = 0x80;
pub(crate) const PROXIABLE: u8 = 0x40;
pub(crate) const ERROR: u8 = 0x20;
pub(crate) const RETRANSMITTED: u8 = 0x10;

pub(crate) const RE_AUTH: u32 = 258;
pub(crate) const ABORT: u32 = 274;

pub(crate) const EVENT_TIMESTAMP: u32 = 55;
pub(crate) const AUTH_APPLICATION_ID: u32 = 258;
pub(crate) const SESSION_ID: u32 = 263;
pub(crate) const ORIGIN_HOST: u32 = 264;
pub(crate) const RESULT_CODE: u32 = 268;
pub(crate) const FAILED_AVP: u32 = 279;
pub(crate) const PROXY_INFO: u32 = 284;
pub(crate) const ORIGIN_REALM: u32 = 296;
pub(crate) const REQUEST_NUMBER: u32 = 415;
pub(crate) const REQUEST_TYPE: u32 = 416;
pub(crate) const EVENTS: u32 = 417;
pub(crate) const TIME: u32 = 420;
pub(crate) const OCTETS: u32 = 421;
pub(crate) const CHECK_BALANCE_RESULT: u32 = 422;
pub(crate) const COST: u32 = 423;
pub(crate) const FINAL_UNIT: u32 = 430;
pub(crate) const GRANTED: u32 = 431;
pub(crate) const RATING_GROUP: u32 = 432;
pub(crate) const ACTION: u32 = 436;
pub(crate) const REQUESTED: u32 = 437;
pub(crate) const SERVICE_IDENTIFIER: u32 = 439;
pub(crate) const SUBSCRIPTION_ID: u32 = 443;
pub(crate) const USED: u32 = 446;
pub(crate) const VALIDITY_TIME: u32 = 448;
pub(crate) const SERVICE: u32 = 456;
pub(crate) const CONTEXT: u32 = 461;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Avp {
    pub(crate) code: u32,
    pub(crate) flags: u8,
    pub(crate) vendor: Option<u32>,
    pub(crate) data: Vec<u8>,
}

pub(crate) fn bytes(code: u32, data: impl AsRef<[u8]>) -> Avp {
    Avp { code, flags: 0x40, vendor: None, data: data.as_ref().to_vec() }
}

pub(crate) fn number(code: u32, value: u32) -> Avp {
    bytes(code, value.to_be_bytes())
}

pub(crate) fn group(code: u32, members: impl IntoIterator<Item = Avp>) -> Avp {
    bytes(code, encode(members))
}

fn three_bytes(value: usize) -> Vec<u8> {
    value.to_be_bytes()[5..].to_vec()
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

fn word(bytes: &[u8]) -> u32 {
    big_endian(bytes).try_into().unwrap()
}

fn encode(avps: impl IntoIterator<Item = Avp>) -> Vec<u8> {
    let mut out = Vec::new();
    for avp in avps {
        let vendor = avp.vendor.map_or(Vec::new(), |vendor| vendor.to_be_bytes().to_vec());
        out.extend(avp.code.to_be_bytes());
        out.push(avp.flags);
        out.extend([three_bytes(8 + vendor.len() + avp.data.len()), vendor, avp.data].concat());
        out.resize(out.len().next_multiple_of(4), 0);
    }
    out
}

pub(crate) fn decode(mut input: &[u8]) -> Vec<Avp> {
    let mut avps = Vec::new();
    while !input.is_empty() {
        let (flags, length) = (input[4], word(&input[5..8]) as usize);
        let vendor = (flags & 0x80 != 0).then(|| word(&input[8..12]));
        avps.push(Avp {
            code: word(&input[..4]),
            flags,
            vendor,
            data: input[if vendor.is_some() { 12 } else { 8 }..length].to_vec(),
        });
        input = &input[length.next_multiple_of(4)..];
    }
    avps
}

impl Avp {
    pub(crate) fn of_vendor(self, vendor: u32) -> Self {
        Self { flags: self.flags | 0x80, vendor: Some(vendor), ..self }
    }

    pub(crate) fn of_3gpp(self) -> Self {
        self.of_vendor(10415)
    }

    pub(crate) fn members(&self) -> Vec<Avp> {
        decode(&self.data)
    }

    pub(crate) fn value(&self) -> u64 {
        big_endian(&self.data)
    }
}

/// The first AVP at the end of a path of groups.
pub(crate) fn find(avps: &[Avp], path: &[u32]) -> Option<Avp> {
    let found = avps.iter().find(|avp| avp.code == path[0])?;
    if path.len() == 1 { Some(found.clone()) } else { find(&found.members(), &path[1..]) }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Message {
    pub(crate) flags: u8,
    pub(crate) command: u32,
    pub(crate) application: u32,
    pub(crate) hop_by_hop: u32,
    pub(crate) end_to_end: u32,
    pub(crate) avps: Vec<Avp>,
}

impl Message {
    pub(crate) fn request(command: u32, application: u32, avps: Vec<Avp>) -> Self {
        let id = u32::try_from(unique()).unwrap();
        let flags = if application == 0 { REQUEST } else { REQUEST | PROXIABLE };
        Self { flags, command, application, hop_by_hop: id, end_to_end: !id, avps }
    }

    pub(crate) fn read(from: &mut impl Read) -> io::Result<Self> {
        let mut head = [0; 20];
        from.read_exact(&mut head)?;
        let mut body = vec![0; word(&head[1..4]) as usize - 20];
        from.read_exact(&mut body)?;
        let [application, hop_by_hop, end_to_end] = [8, 12, 16].map(|at| word(&head[at..at + 4]));
        Ok(Self {
            flags: head[4],
            command: word(&head[5..8]),
            application,
            hop_by_hop,
            end_to_end,
            avps: decode(&body),
        })
    }

    /// A successful answer to this request.
    pub(crate) fn answer(&self) -> Self {
        let avps = find(&self.avps, &[SESSION_ID])
            .into_iter()
            .chain([number(RESULT_CODE, 2001)])
            .chain(origin(HOST))
            .collect();
        Self { flags: self.flags & PROXIABLE, avps, ..*self }
    }

    pub(crate) fn with(mut self, avp: Avp) -> Self {
        self.avps.push(avp);
        self
    }

    pub(crate) fn without(mut self, code: u32) -> Self {
        self.avps.retain(|avp| avp.code != code);
        self
    }

    pub(crate) fn replacing(self, avp: Avp) -> Self {
        self.without(avp.code).with(avp)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let body = encode(self.avps.clone());
        let ids =
            [self.application, self.hop_by_hop, self.end_to_end].map(u32::to_be_bytes).concat();
        [
            vec![1],
            three_bytes(20 + body.len()),
            vec![self.flags],
            three_bytes(self.command as usize),
            ids,
            body,
        ]
        .concat()
    }

    pub(crate) fn value(&self, path: &[u32]) -> Option<u64> {
        find(&self.avps, path).map(|avp| avp.value())
    }

    pub(crate) fn result(&self) -> u64 {
        self.value(&[RESULT_CODE]).expect("an answer has a Result-Code")
    }
}

pub(crate) const HOST: &str = "test.a.example";

pub(crate) fn origin(host: &str) -> Vec<Avp> {
    vec![bytes(ORIGIN_HOST, host), bytes(ORIGIN_REALM, "a.example")]
}

pub(crate) fn capabilities(host: &str) -> Message {
    Message::request(257, 0, origin(host))
        .with(bytes(257, [0, 1, 127, 0, 0, 1]))
        .with(number(266, 0))
        .with(Avp { flags: 0, ..bytes(269, "test") })
        .with(number(AUTH_APPLICATION_ID, 4))
}

pub(crate) fn watchdog() -> Message {
    Message::request(280, 0, origin(HOST))
}

/// A connection, and the server's requests that came while we waited for answers.
pub(crate) struct Peer(pub TcpStream, Vec<Message>);

impl Peer {
    /// Connects without saying anything.
    pub(crate) fn open(server: SocketAddr) -> io::Result<Self> {
        Self::on(TcpStream::connect(server)?)
    }

    pub(crate) fn on(stream: TcpStream) -> io::Result<Self> {
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        Ok(Self(stream, Vec::new()))
    }

    pub(crate) fn connect(server: SocketAddr) -> Self {
        let mut peer = Self::open(server).unwrap();
        assert_eq!(peer.ask(&capabilities(HOST)).result(), 2001);
        peer
    }

    pub(crate) fn send(&mut self, message: &Message) -> io::Result<()> {
        self.0.write_all(&message.encode())
    }

    pub(crate) fn receive(&mut self) -> io::Result<Message> {
        Message::read(&mut self.0)
    }

    pub(crate) fn next_answer(&mut self) -> io::Result<Message> {
        loop {
            match self.receive()? {
                request if request.flags & REQUEST != 0 => self.1.push(request),
                answer => return Ok(answer),
            }
        }
    }

    /// The server's next request, which must have this command.
    #[track_caller]
    pub(crate) fn expect(&mut self, command: u32) -> Message {
        let request = if self.1.is_empty() { self.receive().unwrap() } else { self.1.remove(0) };
        // A relay tests a connection that has come back before it uses it.
        if request.command == 280 {
            self.send(&request.answer()).unwrap();
            return self.expect(command);
        }
        assert_eq!((request.command, request.flags & REQUEST), (command, REQUEST), "{request:?}");
        request
    }

    /// The same, and answers it with success.
    #[track_caller]
    pub(crate) fn accept(&mut self, command: u32) -> Message {
        let request = self.expect(command);
        self.send(&request.answer()).unwrap();
        request
    }

    pub(crate) fn ask(&mut self, request: &Message) -> Message {
        self.ask_all(std::slice::from_ref(request)).remove(0)
    }

    /// Sends them in one write, and gives the answers in the same order.
    pub(crate) fn ask_all(&mut self, requests: &[Message]) -> Vec<Message> {
        self.0.write_all(&requests.iter().flat_map(Message::encode).collect::<Vec<_>>()).unwrap();
        let mut answers: Vec<_> = requests.iter().map(|_| self.next_answer().unwrap()).collect();
        let mut take = |request: &Message| {
            let ids = |message: &Message| (message.hop_by_hop, message.end_to_end, message.command);
            answers.remove(
                answers
                    .iter()
                    .position(|answer| ids(answer) == ids(request))
                    .expect("each request is answered"),
            )
        };
        requests.iter().map(&mut take).collect()
    }

    pub(crate) fn is_closed(&mut self) -> bool {
        matches!(self.0.read(&mut [0]), Ok(0))
    }
}
