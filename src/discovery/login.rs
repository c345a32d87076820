//! A client's answers to the digest challenges that one request meets, of proxies and the directory.

use super::digest::{Algorithm, Fields, quote};
use super::message::Message;
use super::random_word;

/// How often one request is sent again with new credentials.
const ROUNDS: usize = 6;
/// Realms for which one request carries credentials.
const REALMS: usize = 8;
/// The header of a challenge, and that of its answer. A 401 or a 407 may have both.
const HEADERS: [(&str, &str); 2] =
    [("Proxy-Authenticate", "Proxy-Authorization"), ("WWW-Authenticate", "Authorization")];

pub(super) struct Login<'a> {
    user: &'a str,
    password: &'a str,
    /// The latest of each realm.
    challenges: Vec<Challenge>,
    rounds: usize,
}

struct Challenge {
    /// The header that answers it.
    header: &'static str,
    fields: Fields,
    /// How often it has been answered.
    count: u32,
}

impl<'a> Login<'a> {
    pub(super) fn new(user: &'a str, password: &'a str) -> Self {
        Self { user, password, challenges: Vec::new(), rounds: 0 }
    }

    /// Takes a 401 or a 407, and of each realm the topmost challenge that we support (RFC 8760,
    /// section 2.4). The error says why asking again is of no use.
    pub(super) fn challenged(&mut self, response: &Message) -> Result<(), &'static str> {
        let mut chosen: Vec<Challenge> = Vec::new();
        for (asking, header) in HEADERS {
            for fields in response.each(asking).flat_map(Fields::parse) {
                let new = Challenge { header, fields, count: 0 };
                if new.is_supported() && !chosen.iter().any(|known| known.is_like(&new)) {
                    chosen.push(new);
                }
            }
        }
        if chosen.is_empty() {
            return Err("no challenge has qop=auth with SHA-512-256, SHA-256 or MD5");
        }
        for new in chosen {
            // A proxy may take a nonce only once, so only a first answer tells of the password.
            if !new.is_stale()
                && self.challenges.iter().any(|old| old.is_like(&new) && old.count == 1)
            {
                return Err("the user or the password is refused");
            }
            self.challenges.retain(|old| !old.is_like(&new));
            self.challenges.push(new);
        }
        self.rounds += 1;
        if self.rounds > ROUNDS || self.challenges.len() > REALMS {
            return Err("there are too many challenges");
        }
        Ok(())
    }

    /// Adds credentials for every realm that has asked so far. `uri` is the Request-URI.
    pub(super) fn sign(&mut self, mut request: Message, method: &str, uri: &str) -> Message {
        for challenge in &mut self.challenges {
            challenge.count += 1;
            let answer = challenge.answer(self.user, self.password, method, uri);
            request = request.with_each(challenge.header, answer);
        }
        request
    }
}

impl Challenge {
    fn is_supported(&self) -> bool {
        let has_auth =
            |list: &str| list.split(',').any(|qop| qop.trim().eq_ignore_ascii_case("auth"));
        self.fields.algorithm().is_some()
            && self.fields.get("realm").is_some()
            && self.fields.get("nonce").is_some()
            && self.fields.get("qop").is_none_or(has_auth)
    }

    fn is_like(&self, other: &Self) -> bool {
        self.header == other.header && self.fields.get("realm") == other.fields.get("realm")
    }

    fn is_stale(&self) -> bool {
        self.fields.get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true"))
    }

    fn answer(&self, user: &str, password: &str, method: &str, uri: &str) -> Option<String> {
        let algorithm = self.fields.algorithm()?;
        let mut parts = vec![
            format!("Digest username={}", quote(user)),
            format!("realm={}", quote(self.fields.get("realm")?)),
            format!("nonce={}", quote(self.fields.get("nonce")?)),
            format!("uri={}", quote(uri)),
            format!("algorithm={}", algorithm.name()),
        ];
        parts.extend(self.fields.get("opaque").map(|opaque| format!("opaque={}", quote(opaque))));
        // A server that names no qop and knows only MD5 may be too old for one.
        if self.fields.get("qop").is_some() || algorithm != Algorithm::Md5 {
            parts.push(format!("qop=auth, nc={:08x}, cnonce=\"{}\"", self.count, random_word()));
        }
        let header = parts.join(", ");
        let response = Fields::parse(&header).first()?.response(password, method)?;
        Some(format!("{header}, response=\"{response}\""))
    }
}
