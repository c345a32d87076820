//! SIP messages: reading them from bytes, and writing them.

use std::fmt::{Display, Write};
use std::net::SocketAddr;

const HEAD_BYTES: usize = 16 * 1024;
const HEADERS: usize = 128;
const VERSION: &str = "SIP/2.0";
const COMPACT: [(&str, &str); 8] = [
    ("v", "Via"),
    ("f", "From"),
    ("t", "To"),
    ("i", "Call-ID"),
    ("m", "Contact"),
    ("l", "Content-Length"),
    ("c", "Content-Type"),
    ("o", "Event"),
];

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Start {
    Request { method: String, uri: String },
    Response(u16),
}

/// No header holds a control character, so copying one into another message adds no line.
#[derive(Debug, Clone)]
pub(crate) struct Message {
    pub(super) start: Start,
    headers: Vec<(String, String)>,
    pub(super) body: Vec<u8>,
}

#[derive(Debug)]
pub(crate) enum Unreadable {
    Malformed,
    /// With its head, so that it can be refused.
    TooLarge(Message),
}

fn reason(status: u16) -> &'static str {
    match status {
        200 => "OK",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        405 => "Method Not Allowed",
        406 => "Not Acceptable",
        412 => "Conditional Request Failed",
        413 => "Request Entity Too Large",
        415 => "Unsupported Media Type",
        420 => "Bad Extension",
        481 => "Subscription Does Not Exist",
        489 => "Bad Event",
        503 => "Service Unavailable",
        _ => "Server Internal Error",
    }
}

fn parse_head(head: &str) -> Option<Message> {
    let mut lines = head.split("\r\n");
    let start = match lines
        .next()
        .filter(|line| !line.contains(char::is_control))?
        .splitn(3, ' ')
        .collect::<Vec<_>>()[..]
    {
        [VERSION, status, ..] => {
            Start::Response(status.parse().ok().filter(|status| (100..700).contains(status))?)
        }
        [method, uri, VERSION] => Start::Request { method: method.into(), uri: uri.into() },
        _ => return None,
    };
    let mut headers: Vec<(String, String)> = Vec::new();
    for line in lines.map(|line| line.replace('\t', " ")) {
        if line.contains(char::is_control) || headers.len() == HEADERS {
            return None;
        }
        if line.starts_with(' ') {
            let (_, folded) = headers.last_mut()?;
            *folded = format!("{folded} {}", line.trim()).trim().into();
            continue;
        }
        let (name, value) =
            line.split_once(':').map(|(name, value)| (name.trim(), value.trim()))?;
        let full = COMPACT.iter().find(|(short, _)| short.eq_ignore_ascii_case(name));
        headers.push((full.map_or(name, |(_, full)| full).into(), value.into()));
    }
    Some(Message { start, headers, body: Vec::new() })
}

impl Message {
    /// The first message and its length, or `None` if more bytes are needed. Without a
    /// Content-Length, a `datagram` ends its body.
    pub(crate) fn parse(
        bytes: &[u8],
        datagram: bool,
        most_body: usize,
    ) -> Result<Option<(Self, usize)>, Unreadable> {
        let Some(end) =
            bytes[..bytes.len().min(HEAD_BYTES)].windows(4).position(|four| four == b"\r\n\r\n")
        else {
            return if bytes.len() < HEAD_BYTES { Ok(None) } else { Err(Unreadable::Malformed) };
        };
        let mut message =
            str::from_utf8(&bytes[..end]).ok().and_then(parse_head).ok_or(Unreadable::Malformed)?;
        let rest = &bytes[end + 4..];
        let length = match message.header("Content-Length") {
            Some(length) => length.parse().map_err(|_| Unreadable::Malformed)?,
            None if datagram => rest.len(),
            None => return Err(Unreadable::Malformed),
        };
        if length > most_body {
            return Err(Unreadable::TooLarge(message));
        }
        let Some(body) = rest.get(..length) else { return Ok(None) };
        message.body = body.into();
        Ok(Some((message, end + 4 + length)))
    }

    pub(super) fn request(method: &str, uri: &str) -> Self {
        Self {
            start: Start::Request { method: method.into(), uri: uri.into() },
            headers: Vec::new(),
            body: Vec::new(),
        }
    }

    /// As RFC 3261, section 8.2.6, wants it. `tag` is for a To that has none.
    pub(super) fn respond(&self, status: u16, tag: &str) -> Self {
        let mut response =
            Self { start: Start::Response(status), headers: Vec::new(), body: Vec::new() };
        for name in ["Via", "From", "To", "Call-ID", "CSeq"] {
            for value in self.each(name) {
                let is_untagged = name == "To" && parameter(value, "tag").is_none();
                response = if is_untagged {
                    response.with(name, format!("{value};tag={tag}"))
                } else {
                    response.with(name, value)
                };
            }
        }
        response
    }

    pub(super) fn with(mut self, name: &str, value: impl Display) -> Self {
        self.headers.push((name.into(), value.to_string().replace(char::is_control, " ")));
        self
    }

    pub(super) fn with_each(
        self,
        name: &str,
        values: impl IntoIterator<Item = impl Display>,
    ) -> Self {
        values.into_iter().fold(self, |message, value| message.with(name, value))
    }

    pub(super) fn with_xml(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self.with("Content-Type", super::MEDIA_TYPE) }
    }

    pub(super) fn each<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.headers
            .iter()
            .filter(move |(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub(super) fn header<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.each(name).next()
    }

    /// The values of a header, whether they have a line each or are joined by commas.
    pub(super) fn list<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.each(name).flat_map(|line| split(line, ',')).filter(|value| !value.is_empty())
    }

    /// A header's value without its parameters.
    pub(super) fn token<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        Some(self.header(name)?.split(';').next()?.trim())
    }

    pub(super) fn tag<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        parameter(self.header(name)?, "tag")
    }

    pub(super) fn top_via(&self) -> Option<&str> {
        split(self.header("Via")?, ',').next()
    }

    pub(super) fn branch(&self) -> Option<&str> {
        parameter(self.top_via()?, "branch")
    }

    pub(super) fn sequence(&self) -> Option<(u32, &str)> {
        let (number, method) = self.header("CSeq")?.split_once(' ')?;
        Some((number.parse().ok()?, method.trim()))
    }

    /// Notes in the top Via where a request came from, and gives where a datagram must answer it
    /// (RFC 3261, section 18.2; RFC 3581).
    pub(super) fn note_source(&mut self, source: SocketAddr) -> Option<SocketAddr> {
        let top = self.top_via()?.to_owned();
        let wants_port = parameter(&top, "rport").is_some();
        let sent_by = top.split(';').next()?.split_whitespace().last()?;
        let port = if wants_port { source.port() } else { port_of(sent_by) };
        let kept: Vec<_> = split(&top, ';')
            .filter(|part| {
                !matches!(part.split('=').next().map(str::trim), Some("rport" | "received"))
            })
            .collect();
        let rport = if wants_port { format!(";rport={port}") } else { String::new() };
        let (_, via) =
            self.headers.iter_mut().find(|(name, _)| name.eq_ignore_ascii_case("Via"))?;
        via.replace_range(
            ..top.len(),
            &format!("{};received={}{rport}", kept.join(";"), source.ip()),
        );
        Some(SocketAddr::new(source.ip(), port))
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut head = match &self.start {
            Start::Request { method, uri } => format!("{method} {uri} {VERSION}\r\n"),
            Start::Response(status) => format!("{VERSION} {status} {}\r\n", reason(*status)),
        };
        for (name, value) in &self.headers {
            let _ = write!(head, "{name}: {value}\r\n");
        }
        let _ = write!(head, "Content-Length: {}\r\n\r\n", self.body.len());
        [head.as_bytes(), &self.body].concat()
    }
}

/// The trimmed parts of a value. A `separator` in quotes or in angle brackets does not count.
pub(super) fn split(value: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut closing, mut is_escaped) = (None::<char>, false);
    let separates = move |letter: char| {
        match (closing, letter) {
            _ if is_escaped => is_escaped = false,
            (Some('"'), '\\') => is_escaped = true,
            (Some(end), _) if end == letter => closing = None,
            (None, '"') => closing = Some('"'),
            (None, '<') => closing = Some('>'),
            _ => {}
        }
        closing.is_none() && letter == separator
    };
    value.split(separates).map(str::trim)
}

/// One that follows the URI of a header, and not one of the URI itself.
pub(super) fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    split(value, ';')
        .skip(1)
        .map(|part| part.split_once('=').unwrap_or((part, "")))
        .find(|(known, _)| known.trim().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim())
}

/// The URI of a From, a To, a Contact or a Record-Route.
pub(super) fn uri(value: &str) -> &str {
    let address = split(value, ';').next().unwrap_or(value);
    match address.rsplit_once('<').and_then(|(_, rest)| rest.split_once('>')) {
        Some((uri, _)) => uri.trim(),
        None => address,
    }
}

fn port_of(host: &str) -> u16 {
    host.rsplit_once(':').and_then(|(_, port)| port.parse().ok()).unwrap_or(5060)
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUEST: &[u8] =
        b"PUBLISH sip:d@a SIP/2.0\r\nv: SIP/2.0/UDP h:7;branch=z9hG4bK1;rport, SIP/2.0/UDP i\r\n\
        f: \"A<\" <sip:a@b;tag=no>\r\n\t;tag=1\r\nTO : sip:d@a\r\nl: 2\r\n\r\nhi!";

    #[test]
    fn compact_folded_and_joined_headers_are_read() {
        let (mut request, length) = Message::parse(REQUEST, false, 2).unwrap().unwrap();
        assert_eq!((length, &request.body[..]), (REQUEST.len() - 1, &b"hi"[..]));
        assert_eq!(
            (request.tag("From"), request.header("From").map(uri)),
            (Some("1"), Some("sip:a@b;tag=no"))
        );
        let source = "192.0.2.1:9".parse().unwrap();
        assert_eq!(request.note_source(source), Some(source));
        let response = request.respond(200, "t");
        assert_eq!(
            response.header("Via"),
            Some("SIP/2.0/UDP h:7;branch=z9hG4bK1;received=192.0.2.1;rport=9, SIP/2.0/UDP i")
        );
        assert_eq!(response.header("To"), Some("sip:d@a;tag=t"));
    }

    #[test]
    fn commas_and_brackets_in_quotes_separate_nothing() {
        let first = r#""B\", <b>" <sip:a,b@c;lr>;instance="<urn:x;y>";q=1"#;
        let request = Message::request("NOTIFY", "sip:a")
            .with("Contact", format!("{first} , sip:d;q=2,"))
            .with("contact", "<sip:e>");
        let read: Vec<_> =
            request.list("Contact").map(|value| (uri(value), parameter(value, "q"))).collect();
        assert_eq!(read, [("sip:a,b@c;lr", Some("1")), ("sip:d", Some("2")), ("sip:e", None)]);
    }

    #[test]
    fn a_part_waits_for_more_and_a_stray_line_end_is_refused() {
        assert!(
            (0..REQUEST.len() - 1)
                .all(|length| matches!(Message::parse(&REQUEST[..length], false, 2), Ok(None)))
        );
        assert!(matches!(Message::parse(REQUEST, false, 1), Err(Unreadable::TooLarge(_))));
        assert!(matches!(
            Message::parse(b"A b SIP/2.0\r\nTo: a\nVia: b\r\n\r\n", true, 9),
            Err(Unreadable::Malformed)
        ));
    }
}
