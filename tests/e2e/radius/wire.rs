//! A NAS with a codec of its own, so that the server's is not checked against itself.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};

use crate::harness::{PATIENCE, unique};

pub(super) const SECRET: &str = "a shared secret";
pub(super) const SESSION_TIMEOUT: u8 = 27;
pub(super) const START: u32 = 1;
pub(super) const STOP: u32 = 2;
pub(super) const INTERIM: u32 = 3;
pub(super) const ACCOUNTING_ON: u32 = 7;

pub(super) type Attribute = (u8, Vec<u8>);

pub(super) fn text(kind: u8, value: impl AsRef<[u8]>) -> Attribute {
    (kind, value.as_ref().into())
}

pub(super) fn number(kind: u8, value: u32) -> Attribute {
    text(kind, value.to_be_bytes())
}

pub(super) fn vendor(id: u32, kind: u8, value: impl AsRef<[u8]>) -> Attribute {
    let length = u8::try_from(value.as_ref().len() + 2).unwrap();
    text(26, [&id.to_be_bytes()[..], &[kind, length], value.as_ref()].concat())
}

pub(super) fn lasted(seconds: u32) -> Attribute {
    number(46, seconds)
}

pub(super) fn downloaded(octets: u32) -> Attribute {
    number(43, octets)
}

/// An Event-Timestamp, so many seconds after a morning in 2026.
pub(super) fn stamp(seconds: u32) -> Attribute {
    number(55, 1_772_352_000 + seconds)
}

pub(super) fn md5(parts: &[&[u8]]) -> Vec<u8> {
    Md5::digest(parts.concat()).to_vec()
}

fn signature(bytes: &[u8], secret: &str) -> Vec<u8> {
    Hmac::<Md5>::new_from_slice(secret.as_bytes())
        .unwrap()
        .chain_update(bytes)
        .finalize()
        .into_bytes()
        .to_vec()
}

fn join(code: u8, id: u8, authenticator: &[u8], attributes: &[Attribute]) -> Vec<u8> {
    let body = attributes.iter().flat_map(|(kind, value)| {
        [&[*kind, u8::try_from(value.len() + 2).unwrap()], &value[..]].concat()
    });
    let body: Vec<u8> = body.collect();
    [&[code, id][..], &u16::try_from(20 + body.len()).unwrap().to_be_bytes(), authenticator, &body]
        .concat()
}

/// User-Password is hidden, and a Message-Authenticator of zeros is filled in.
pub(super) fn request(code: u8, attributes: &[Attribute], secret: &str) -> Vec<u8> {
    let (id, nonce) = (unique().to_le_bytes()[0], md5(&[&unique().to_le_bytes()]));
    let hide = |(kind, mut value): Attribute| {
        if kind == 2 {
            value.resize(value.len().next_multiple_of(16), 0);
            let mut before = nonce.clone();
            for block in value.chunks_mut(16) {
                block
                    .iter_mut()
                    .zip(md5(&[secret.as_bytes(), &before]))
                    .for_each(|(own, pad)| *own ^= pad);
                before = block.to_vec();
            }
        }
        (kind, value)
    };
    let mut all: Vec<_> = attributes.iter().cloned().map(hide).collect();
    if code == 4 {
        return join(code, id, &md5(&[&join(code, id, &[0; 16], &all), secret.as_bytes()]), &all);
    }
    let signed = signature(&join(code, id, &nonce, &all), secret);
    all.iter_mut().filter(|own| own.0 == 80).for_each(|own| own.1.clone_from(&signed));
    join(code, id, &nonce, &all)
}

#[derive(Debug, Clone)]
pub(super) struct Packet {
    pub(super) code: u8,
    pub(super) attributes: Vec<Attribute>,
}

impl Packet {
    /// Checks its Authenticator and its Message-Authenticator, which all but accounting must have first.
    fn read(bytes: &[u8], asked: &[u8]) -> Self {
        let (mut attributes, mut rest) = (Vec::new(), &bytes[20..]);
        while let [kind, length, ..] = *rest {
            attributes.push(text(kind, &rest[2..length.into()]));
            rest = &rest[length.into()..];
        }
        assert_eq!(bytes[4..20], md5(&[&bytes[..4], asked, &bytes[20..], SECRET.as_bytes()]));
        if bytes[0] != 5 {
            let blank = [&bytes[..4], asked, &[80, 18], &[0; 16], &bytes[38..]].concat();
            assert_eq!(attributes.remove(0), (80, signature(&blank, SECRET)));
        }
        Self { code: bytes[0], attributes }
    }

    pub(super) fn get(&self, kind: u8) -> Option<&[u8]> {
        self.attributes.iter().find(|own| own.0 == kind).map(|own| &own.1[..])
    }

    pub(super) fn has(&self, attribute: &Attribute) -> bool {
        self.attributes.contains(attribute)
    }

    /// The Session-Timeout of an Access-Accept or a CoA-Request.
    #[track_caller]
    pub(super) fn seconds(&self) -> Option<u32> {
        assert!([2, 43].contains(&self.code), "{:?}", self.get(18).map(String::from_utf8_lossy));
        self.get(SESSION_TIMEOUT).map(|own| u32::from_be_bytes(own.try_into().unwrap()))
    }

    #[track_caller]
    pub(super) fn refusal(&self) -> String {
        assert_eq!(self.code, 3, "{self:?}");
        String::from_utf8(self.get(18).unwrap().into()).unwrap()
    }

    pub(super) fn class(&self) -> Attribute {
        text(25, self.get(25).unwrap())
    }
}

pub(super) struct Nas {
    pub(super) access: SocketAddr,
    pub(super) accounting: SocketAddr,
    socket: UdpSocket,
    /// Where it takes Disconnect and CoA.
    pub(super) control: UdpSocket,
}

impl Nas {
    pub(super) fn new(address: &str, [access, accounting]: [SocketAddr; 2]) -> Self {
        let [socket, control] = [(); 2].map(|()| UdpSocket::bind((address, 0)).unwrap());
        control.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(3))).unwrap();
        Self { access, accounting, socket, control }
    }

    pub(super) fn send(&self, bytes: &[u8]) {
        self.socket
            .send_to(bytes, if bytes.first() == Some(&4) { self.accounting } else { self.access })
            .unwrap();
    }

    /// Sends it until it is answered.
    #[track_caller]
    pub(super) fn ask(&self, request: &[u8]) -> Packet {
        let mut bytes = [0; 4096];
        for _ in 0..20 {
            self.send(request);
            while let Ok(length) = self.socket.recv(&mut bytes) {
                if bytes[1] == request[1] {
                    return Packet::read(&bytes[..length], &request[4..20]);
                }
            }
        }
        panic!("no answer comes");
    }

    pub(super) fn has_no_answer(&self) -> bool {
        self.socket.recv(&mut [0; 4096]).is_err()
    }

    #[track_caller]
    pub(super) fn access(&self, user: &str, more: &[Attribute]) -> Packet {
        self.ask(&request(1, &[&[text(1, user), text(80, [0; 16])], more].concat(), SECRET))
    }

    #[track_caller]
    pub(super) fn login(&self, user: &str) -> Packet {
        self.access(user, &[text(2, "pw")])
    }

    #[track_caller]
    pub(super) fn report(&self, (user, session): (&str, &str), status: u32, more: &[Attribute]) {
        let all = [&[text(1, user), text(44, session), number(40, status)], more].concat();
        assert_eq!(self.ask(&request(4, &all, SECRET)).code, 5);
    }

    pub(super) fn is_told_nothing(&self) -> bool {
        self.control.set_read_timeout(Some(Duration::from_secs(2))).unwrap();
        self.control.peek(&mut [0; 4096]).is_err()
    }

    /// The code of the next request that it gets, which is left unanswered.
    pub(super) fn peek(&self) -> u8 {
        let mut bytes = [0; 4096];
        self.control.peek(&mut bytes).map(|_| bytes[0]).expect("a request comes")
    }

    /// Waits for a Disconnect-Request or a CoA-Request, and answers with an ACK, or a NAK of that Error-Cause.
    #[track_caller]
    pub(super) fn told(&self, error: Option<u32>) -> Packet {
        let mut bytes = [0; 4096];
        let (length, from) = self.control.recv_from(&mut bytes).expect("a request comes");
        let (code, causes) = (
            bytes[0] + 1 + u8::from(error.is_some()),
            Vec::from_iter(error.map(|own| number(101, own))),
        );
        let digest = md5(&[&join(code, bytes[1], &bytes[4..20], &causes), SECRET.as_bytes()]);
        self.control.send_to(&join(code, bytes[1], &digest, &causes), from).unwrap();
        Packet::read(&bytes[..length], &[0; 16])
    }
}
