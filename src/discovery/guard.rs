//! The directory's digest challenges, and its check of the credentials that answer them.

use std::collections::HashMap;
use std::net::IpAddr;

use aws_lc_rs::hmac;
use subtle::ConstantTimeEq;

use super::digest::{Algorithm, Fields};
use super::random_word;

const NONCE_SECONDS: i64 = 300;
/// Nonces whose counts are remembered. Only a client that knows a password adds one.
const NONCES: usize = 100_000;

pub(super) struct Guard {
    realm: String,
    passwords: HashMap<String, String>,
    key: hmac::Key,
    /// By nonce: when it ends, and the highest count that it was used with.
    counts: HashMap<String, (i64, u32)>,
}

impl Guard {
    pub(super) fn new(realm: String, passwords: HashMap<String, String>) -> Self {
        Self {
            realm,
            passwords,
            key: hmac::Key::new(hmac::HMAC_SHA256, random_word().as_bytes()),
            counts: HashMap::new(),
        }
    }

    fn seal(&self, until: i64, salt: &str, from: IpAddr) -> String {
        let seal = hmac::sign(&self.key, format!("{until} {salt} {from}").as_bytes());
        format!("{until}.{salt}.{}", hex::encode(&seal.as_ref()[..16]))
    }

    /// The user, or else a challenge for each algorithm.
    pub(super) fn admit<'a>(
        &mut self,
        headers: impl Iterator<Item = &'a str>,
        method: &str,
        from: IpAddr,
        now: i64,
    ) -> Result<String, Vec<String>> {
        let proven = headers.flat_map(Fields::parse).find(|fields| self.is_proven(fields, method));
        if let Some(user) = proven
            .as_ref()
            .and_then(|fields| self.use_nonce(fields, from, now).and(fields.get("username")))
        {
            return Ok(user.into());
        }
        let nonce = self.seal(now + NONCE_SECONDS, &random_word()[..16], from);
        let stale = if proven.is_some() { ", stale=true" } else { "" };
        let challenge = |algorithm: Algorithm| {
            format!(
                "Digest realm=\"{}\", nonce=\"{nonce}\", qop=\"auth\", algorithm={}{stale}",
                self.realm,
                algorithm.name()
            )
        };
        Err(Algorithm::ALL.into_iter().map(challenge).collect())
    }

    /// Whether these credentials come from someone who knows the password. Without a count they
    /// could be replayed.
    fn is_proven(&self, fields: &Fields, method: &str) -> bool {
        let password = fields.get("username").and_then(|user| self.passwords.get(user));
        let expected = password.and_then(|password| fields.response(password, method));
        fields.get("realm") == Some(self.realm.as_str())
            && fields.get("nc").is_some()
            && expected.zip(fields.get("response")).is_some_and(|(expected, given)| {
                bool::from(expected.as_bytes().ct_eq(given.as_bytes()))
            })
    }

    /// A nonce is good for one address and a while, and once with each count.
    fn use_nonce(&mut self, fields: &Fields, from: IpAddr, now: i64) -> Option<()> {
        let (nonce, count) =
            (fields.get("nonce")?, u32::from_str_radix(fields.get("nc")?, 16).ok()?);
        let mut parts = nonce.split('.');
        let until = parts.next()?.parse().ok().filter(|until| now < *until)?;
        if self.counts.len() >= NONCES {
            self.counts.retain(|_, (until, _)| now < *until);
        }
        let is_good = self.seal(until, parts.next()?, from) == nonce
            && self.counts.len() < NONCES
            && self.counts.get(nonce).is_none_or(|(_, highest)| count > *highest);
        is_good.then(|| _ = self.counts.insert(nonce.into(), (until, count)))
    }
}

#[cfg(test)]
mod tests {
    use super::super::login::Login;
    use super::super::message::Message;
    use super::*;

    fn answer(challenge: &str, password: &str) -> Message {
        let (request, mut login) =
            (Message::request("PUBLISH", "sip:a"), Login::new("b", password));
        login.challenged(&request.respond(401, "t").with("WWW-Authenticate", challenge)).unwrap();
        login.sign(request, "PUBLISH", "sip:a")
    }

    #[test]
    fn credentials_are_good_once_from_one_address_and_for_a_while() {
        let mut guard = Guard::new("a.example".into(), [("b".into(), "secret".into())].into());
        let [here, there] = ["192.0.2.1", "192.0.2.2"].map(|address| address.parse().unwrap());
        for index in 0..Algorithm::ALL.len() {
            let challenge =
                guard.admit([].into_iter(), "PUBLISH", here, 0).unwrap_err().remove(index);
            let uncounted = challenge.replace("qop=\"auth\", ", "");
            for (challenge, password, method, from, now, admitted) in [
                (&challenge, "wrong", "PUBLISH", here, 0, false),
                (&challenge, "secret", "SUBSCRIBE", here, 0, false),
                (&challenge, "secret", "PUBLISH", there, 0, false),
                (&challenge, "secret", "PUBLISH", here, NONCE_SECONDS, false),
                (&challenge, "secret", "PUBLISH", here, 1, true),
                (&challenge, "secret", "PUBLISH", here, 1, false),
                (&uncounted, "secret", "PUBLISH", here, 1, false),
            ] {
                let request = answer(challenge, password);
                let user = guard.admit(request.each("Authorization"), method, from, now);
                assert_eq!(user.is_ok(), admitted, "{challenge}");
            }
        }
    }
}
