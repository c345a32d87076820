//! Digest authentication with MD5 and `qop=auth` (RFC 3261, section 22), for both sides.

use std::collections::HashMap;
use std::net::IpAddr;

use aws_lc_rs::hmac;
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

use super::random_word;

const NONCE_SECONDS: i64 = 300;
/// Nonces whose counts are remembered. Only a client that knows a password adds one.
const NONCES: usize = 100_000;

fn md5(parts: &[&str]) -> String {
    hex::encode(Md5::digest(parts.join(":")))
}

/// The parameters of a challenge or of credentials.
pub(super) struct Fields<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Fields<'a> {
    pub(super) fn parse(header: &'a str) -> Option<Self> {
        let (_, mut rest) =
            header.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Digest"))?;
        let mut fields = Vec::new();
        while let Some((name, after)) = rest.split_once('=') {
            let value;
            (value, rest) = match after.trim_start().strip_prefix('"') {
                Some(quoted) => quoted.split_once('"')?,
                None => after.split_once(',').unwrap_or((after, "")),
            };
            fields.push((name.trim_matches([' ', ',']), value.trim()));
        }
        Some(Self(fields))
    }

    fn get(&self, name: &str) -> Option<&'a str> {
        self.0.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| *value)
    }

    fn response(&self, password: &str, method: &str) -> Option<String> {
        let secret = md5(&[self.get("username")?, self.get("realm")?, password]);
        Some(md5(&[
            &secret,
            self.get("nonce")?,
            self.get("nc")?,
            self.get("cnonce")?,
            "auth",
            &md5(&[method, self.get("uri")?]),
        ]))
    }
}

/// The Authorization header that answers a challenge, once.
pub(super) fn credentials(
    challenge: &str,
    (user, password): (&str, &str),
    method: &str,
    uri: &str,
) -> Option<String> {
    let (challenge, cnonce) = (Fields::parse(challenge)?, random_word());
    let mut quoted = vec![
        ("username", user),
        ("realm", challenge.get("realm")?),
        ("nonce", challenge.get("nonce")?),
        ("uri", uri),
        ("cnonce", &cnonce),
    ];
    quoted.extend(challenge.get("opaque").map(|opaque| ("opaque", opaque)));
    let header: String =
        quoted.iter().map(|(name, value)| format!("{name}=\"{value}\", ")).collect();
    quoted.push(("nc", "00000001"));
    Some(format!(
        "Digest {header}nc=00000001, qop=auth, algorithm=MD5, response=\"{}\"",
        Fields(quoted).response(password, method)?
    ))
}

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

    /// The user, or else a challenge.
    pub(super) fn admit<'a>(
        &mut self,
        mut headers: impl Iterator<Item = &'a str>,
        method: &str,
        from: IpAddr,
        now: i64,
    ) -> Result<String, String> {
        let proven = headers.find_map(|header| {
            let fields =
                Fields::parse(header).filter(|fields| fields.get("realm") == Some(&self.realm))?;
            let expected = fields.response(self.passwords.get(fields.get("username")?)?, method)?;
            bool::from(expected.as_bytes().ct_eq(fields.get("response")?.as_bytes()))
                .then_some(fields)
        });
        if let Some(user) = proven
            .as_ref()
            .and_then(|fields| self.use_nonce(fields, from, now).and(fields.get("username")))
        {
            return Ok(user.into());
        }
        let nonce = self.seal(now + NONCE_SECONDS, &random_word()[..16], from);
        let stale = if proven.is_some() { ", stale=true" } else { "" };
        Err(format!(
            "Digest realm=\"{}\", nonce=\"{nonce}\", qop=\"auth\", algorithm=MD5{stale}",
            self.realm
        ))
    }

    /// A nonce is good for one address and a while, and once with each count.
    fn use_nonce(&mut self, fields: &Fields<'_>, from: IpAddr, now: i64) -> Option<()> {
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
    use super::*;

    #[test]
    fn credentials_are_good_once_from_one_address_and_for_a_while() {
        let mut guard = Guard::new("a.example".into(), [("b".into(), "secret".into())].into());
        let [here, there] = ["192.0.2.1", "192.0.2.2"].map(|address| address.parse().unwrap());
        let challenge = guard.admit([].into_iter(), "PUBLISH", here, 0).unwrap_err();
        for (password, method, from, now, admitted) in [
            ("wrong", "PUBLISH", here, 0, false),
            ("secret", "SUBSCRIBE", here, 0, false),
            ("secret", "PUBLISH", there, 0, false),
            ("secret", "PUBLISH", here, NONCE_SECONDS, false),
            ("secret", "PUBLISH", here, 1, true),
            ("secret", "PUBLISH", here, 1, false),
        ] {
            let header =
                credentials(&challenge, ("b", password), "PUBLISH", "sip:a.example").unwrap();
            assert_eq!(
                guard.admit([header.as_str()].into_iter(), method, from, now).is_ok(),
                admitted
            );
        }
    }
}
