//! SIP phones that send silence, listen for sounds, and can transfer and forward.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crate::harness::{unique, wait_until};

const FRAME: Duration = Duration::from_millis(20);
const SILENCE: u8 = 0xff;

/// What a phone does with a call to some number.
#[derive(Clone)]
pub(super) enum Habit {
    AnswerAfter(Duration),
    ForwardTo(String),
}

/// Any number of phones behind one port. Unless told otherwise they answer after a moment.
pub(super) struct Phones(Arc<Shared>);

struct Shared {
    socket: UdpSocket,
    pbx: Mutex<Option<SocketAddr>>,
    lines: Mutex<Vec<Line>>,
    habits: Mutex<HashMap<String, Habit>>,
}

/// One dialog.
#[derive(Clone)]
pub(super) struct Line(Arc<Mutex<Dialog>>);

struct Dialog {
    sip: UdpSocket,
    pbx: SocketAddr,
    rtp: UdpSocket,
    id: String,
    number: String,
    /// The From and To of its own requests.
    parties: [String; 2],
    sequence: u32,
    /// The INVITE that it has yet to answer, and when it will.
    ringing: Option<(String, Instant, Habit)>,
    is_incoming: bool,
    media: Option<u16>,
    frames: u16,
    status: Option<u16>,
    answered: Option<Instant>,
    ended: Option<Instant>,
    sounds: Vec<Instant>,
}

fn header<'a>(message: &'a str, name: &str) -> &'a str {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or("")
}

fn with_body(head: &str, kind: &str, body: &str) -> String {
    let kind = if body.is_empty() { String::new() } else { format!("Content-Type: {kind}\r\n") };
    format!("{head}{kind}Content-Length: {}\r\n\r\n{body}", body.len())
}

impl Dialog {
    fn new(shared: &Shared, id: String, number: &str, parties: [String; 2]) -> Self {
        let rtp = UdpSocket::bind("127.0.0.1:0").unwrap();
        rtp.set_nonblocking(true).unwrap();
        Self {
            sip: shared.socket.try_clone().unwrap(),
            pbx: shared.pbx.lock().unwrap().unwrap(),
            rtp,
            id,
            number: number.into(),
            parties,
            sequence: 0,
            ringing: None,
            is_incoming: false,
            media: None,
            frames: 0,
            status: None,
            answered: None,
            ended: None,
            sounds: Vec::new(),
        }
    }

    fn offer(&self) -> String {
        let port = self.rtp.local_addr().unwrap().port();
        format!(
            "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio {port} RTP/AVP 0\r\n"
        )
    }

    /// An ACK has the INVITE's number, and its branch too unless the call was answered.
    fn request(&mut self, method: &str, more: &str, (kind, body): (&str, &str)) {
        self.sequence += u32::from(method != "ACK");
        let sequence = if method == "ACK" { 1 } else { self.sequence };
        let branch = if method == "ACK" && self.answered.is_some() { 0 } else { sequence };
        let Self { pbx, id, number, parties: [from, to], .. } = &*self;
        let own = self.sip.local_addr().unwrap();
        let head = format!(
            "{method} sip:{number}@{pbx} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{id}.{branch}\r\n\
             From: {from}\r\nTo: {to}\r\nCall-ID: {id}\r\nCSeq: {sequence} {method}\r\n\
             Max-Forwards: 70\r\nContact: <sip:phone@{own}>\r\n{more}"
        );
        self.sip.send_to(with_body(&head, kind, body).as_bytes(), pbx).unwrap();
    }

    fn respond(&self, request: &str, status: u16, contact: &str) {
        let copied = ["Via", "From", "Call-ID", "CSeq"]
            .map(|name| format!("{name}: {}\r\n", header(request, name)));
        let (to, own) = (&self.parties[0], self.sip.local_addr().unwrap());
        let head = format!(
            "SIP/2.0 {status} -\r\n{}To: {to}\r\nContact: <sip:{contact}@{own}>\r\n",
            copied.concat()
        );
        let body = if status == 200 && request.starts_with("INVITE") {
            self.offer()
        } else {
            String::new()
        };
        self.sip.send_to(with_body(&head, "application/sdp", &body).as_bytes(), self.pbx).unwrap();
    }

    fn receive(&mut self, message: &str) {
        let port = message
            .split_once("m=audio ")
            .and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
        self.media = port.or(self.media);
        let words: Vec<_> = message.splitn(3, ' ').collect();
        match (words[0], words[1].parse::<u16>()) {
            ("SIP/2.0", Ok(status @ 200..)) if header(message, "CSeq").ends_with("INVITE") => {
                (self.parties[1], self.status) = (header(message, "To").into(), Some(status));
                self.answered = self.answered.or((status == 200).then(Instant::now));
                self.request("ACK", "", ("", ""));
            }
            ("SIP/2.0", Ok(180..200)) => self.parties[1] = header(message, "To").into(),
            ("SIP/2.0" | "ACK", _) => {}
            ("INVITE", _) if self.answered.is_none() => self.respond(message, 180, "phone"),
            (method, _) => {
                self.respond(message, 200, "phone");
                self.ended = self.ended.or((method == "BYE").then(Instant::now));
                if let Some((invite, ..)) = self.ringing.take_if(|_| method == "CANCEL") {
                    self.status = Some(487);
                    self.respond(&invite, 487, "phone");
                }
            }
        }
    }

    fn tick(&mut self) {
        match self.ringing.take_if(|(_, due, _)| *due <= Instant::now()) {
            Some((invite, _, Habit::ForwardTo(number))) => self.respond(&invite, 302, &number),
            Some((invite, ..)) => {
                (self.status, self.answered) = (Some(200), Some(Instant::now()));
                self.respond(&invite, 200, "phone");
            }
            None => {}
        }
        let mut packet = [SILENCE; 172];
        while let Ok(length) = self.rtp.recv(&mut packet) {
            // In µ-law the loud samples have the low numbers.
            let is_loud = packet[12..length.max(12)].iter().any(|sample| sample & 0x7f < 0x50);
            self.sounds.extend((is_loud && packet[1] & 0x7f == 0).then(Instant::now));
        }
        if let (Some(port), Some(_), None) = (self.media, self.answered, self.ended) {
            self.frames = self.frames.wrapping_add(1);
            let time = u32::from(self.frames) * 160;
            let packet = [
                &[0x80, 0][..],
                &self.frames.to_be_bytes(),
                &time.to_be_bytes(),
                &[7; 4],
                &[SILENCE; 160],
            ];
            let _ = self.rtp.send_to(&packet.concat(), ("127.0.0.1", port));
        }
    }
}

impl Shared {
    fn receive(&self, message: &str) {
        let (id, mut lines) = (header(message, "Call-ID"), self.lines.lock().unwrap());
        let is_known = lines.iter().any(|line| line.dialog().id == id);
        if let Some(uri) = message.strip_prefix("INVITE sip:").filter(|_| !is_known) {
            let number = uri.split('@').next().unwrap();
            let parties = [
                format!("{};tag={}", header(message, "To"), unique()),
                header(message, "From").into(),
            ];
            let habit = self
                .habits
                .lock()
                .unwrap()
                .get(number)
                .cloned()
                .unwrap_or(Habit::AnswerAfter(FRAME * 15));
            let wait = if let Habit::AnswerAfter(wait) = habit { wait } else { FRAME };
            let ringing = Some((message.into(), Instant::now() + wait, habit));
            let dialog = Dialog {
                ringing,
                is_incoming: true,
                ..Dialog::new(self, id.into(), number, parties)
            };
            lines.push(Line(Arc::new(dialog.into())));
        }
        lines
            .iter()
            .filter(|line| line.dialog().id == id)
            .for_each(|line| line.dialog().receive(message));
    }
}

impl Phones {
    pub(super) fn at(address: SocketAddr) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(FRAME / 4)).unwrap();
        let shared = Arc::new(Shared {
            socket,
            pbx: None.into(),
            lines: Mutex::default(),
            habits: Mutex::default(),
        });
        let weak = Arc::downgrade(&shared);
        std::thread::spawn(move || {
            let (mut buffer, mut next) = (vec![0; 65_536], Instant::now());
            while let Some(shared) = weak.upgrade() {
                if let Ok(length) = shared.socket.recv(&mut buffer) {
                    shared.receive(&String::from_utf8_lossy(&buffer[..length]));
                }
                if next <= Instant::now() {
                    next += FRAME;
                    shared.lines.lock().unwrap().iter().for_each(|line| line.dialog().tick());
                }
            }
        });
        Self(shared)
    }

    pub(super) fn use_pbx(&self, pbx: SocketAddr) {
        *self.0.pbx.lock().unwrap() = Some(pbx);
    }

    pub(super) fn on(&self, number: &str, habit: Habit) {
        self.0.habits.lock().unwrap().insert(number.into(), habit);
    }

    pub(super) fn dial(&self, from: &str, number: &str) -> Line {
        let parties = [
            format!("<sip:{from}@a.example>;tag={}", unique()),
            format!("<sip:{number}@a.example>"),
        ];
        let line = Line(Arc::new(
            Dialog::new(&self.0, format!("call{}", unique()), number, parties).into(),
        ));
        self.0.lines.lock().unwrap().push(line.clone());
        let offer = line.dialog().offer();
        line.dialog().request("INVITE", "", ("application/sdp", &offer));
        line
    }

    /// The calls that have come in, each with its number.
    pub(super) fn received(&self) -> Vec<(String, Line)> {
        let lines = self.0.lines.lock().unwrap().clone();
        let incoming = lines.into_iter().filter(|line| line.dialog().is_incoming);
        incoming.map(|line| (line.clone().dialog().number.clone(), line)).collect()
    }

    /// Waits for the call to a number.
    #[track_caller]
    pub(super) fn rung(&self, number: &str) -> Line {
        let find = || self.received().into_iter().find(|(own, _)| own == number);
        wait_until(&format!("{number} rings"), || find().is_some());
        find().unwrap().1
    }
}

impl Line {
    fn dialog(&self) -> MutexGuard<'_, Dialog> {
        self.0.lock().unwrap()
    }

    /// Waits for the final response.
    #[track_caller]
    pub(super) fn status(&self) -> u16 {
        wait_until("the call is answered or refused", || self.dialog().status.is_some());
        self.dialog().status.unwrap()
    }

    /// Waits until Asterisk has had time to bridge it.
    #[track_caller]
    pub(super) fn up(self) -> Self {
        assert_eq!(self.status(), 200);
        std::thread::sleep(FRAME * 20);
        self
    }

    pub(super) fn is_up(&self) -> bool {
        let dialog = self.dialog();
        dialog.answered.is_some() && dialog.ended.is_none()
    }

    pub(super) fn hang_up(&self) {
        if self.is_up() {
            let mut dialog = self.dialog();
            dialog.ended = Some(Instant::now());
            dialog.request("BYE", "", ("", ""));
        }
    }

    /// Waits for its end, and gives the seconds from its answer.
    #[track_caller]
    pub(super) fn length(&self) -> f64 {
        let number = self.dialog().number.clone();
        wait_until(&format!("the call to {number} ends"), || !self.is_up());
        let dialog = self.dialog();
        dialog
            .answered
            .zip(dialog.ended)
            .map_or(0.0, |(answered, ended)| (ended - answered).as_secs_f64())
    }

    /// When it has heard more than silence, in seconds from its answer.
    pub(super) fn sounds(&self) -> Vec<f64> {
        let dialog = self.dialog();
        let since = |at: &Instant| {
            dialog.answered.map_or(0.0, |answered| at.duration_since(answered).as_secs_f64())
        };
        dialog.sounds.iter().map(since).collect()
    }

    pub(super) fn transfer(&self, number: &str) {
        self.dialog().request(
            "REFER",
            &format!("Refer-To: <sip:{number}@a.example>\r\n"),
            ("", ""),
        );
    }

    /// An attended transfer: its other end takes our place in `second`.
    pub(super) fn join(&self, second: &Self) {
        let id = second.dialog().id.clone();
        let [from, to] = second
            .dialog()
            .parties
            .clone()
            .map(|party| party.rsplit("tag=").next().unwrap().to_owned());
        let target = format!(
            "Refer-To: <sip:other@a.example?Replaces={id}%3Bto-tag%3D{to}%3Bfrom-tag%3D{from}>\r\n"
        );
        self.dialog().request("REFER", &target, ("", ""));
    }

    /// A space is the pause for a prompt.
    pub(super) fn press(&self, keys: &str) {
        for key in keys.chars() {
            if key != ' ' {
                let signal = format!("Signal={key}\r\nDuration=100\r\n");
                self.dialog().request("INFO", "", ("application/dtmf-relay", &signal));
            }
            std::thread::sleep(FRAME * if key == ' ' { 50 } else { 12 });
        }
    }
}
