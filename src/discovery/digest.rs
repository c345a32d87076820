//! The parameters and hashes of digest authentication (RFC 3261, section 22; RFC 8760).

use aws_lc_rs::digest::{SHA256, SHA512_256, digest};
use md5::{Digest, Md5};

use super::message;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Algorithm {
    Md5,
    Sha512_256,
    Sha256,
}

impl Algorithm {
    /// In the order in which the directory offers them. Clients from before RFC 8760, such as
    /// SIPp 3.6, give up unless the first challenge has MD5.
    pub(super) const ALL: [Self; 3] = [Self::Md5, Self::Sha512_256, Self::Sha256];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Md5 => "MD5",
            Self::Sha512_256 => "SHA-512-256",
            Self::Sha256 => "SHA-256",
        }
    }

    fn hash(self, parts: &[&str]) -> String {
        let text = parts.join(":");
        match self {
            Self::Md5 => hex::encode(Md5::digest(text)),
            Self::Sha512_256 => hex::encode(digest(&SHA512_256, text.as_bytes())),
            Self::Sha256 => hex::encode(digest(&SHA256, text.as_bytes())),
        }
    }
}

/// The parameters of a challenge or of credentials, without their quotes.
pub(super) struct Fields(Vec<(String, String)>);

impl Fields {
    /// Each digest challenge or set of credentials in a header. Other schemes are left out.
    pub(super) fn parse(header: &str) -> Vec<Self> {
        let (mut all, mut is_digest) = (Vec::<Self>::new(), false);
        for part in message::split(header, ',') {
            let (before, value) = part.split_once('=').unwrap_or((part, ""));
            let mut name = before.trim();
            if let Some((scheme, first)) = name.split_once(' ') {
                (is_digest, name) = (scheme.eq_ignore_ascii_case("Digest"), first.trim());
                all.extend(is_digest.then(|| Self(Vec::new())));
            }
            if is_digest && let Some(fields) = all.last_mut() {
                fields.0.push((name.into(), unquote(value.trim())));
            }
        }
        all
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        let (_, value) = self.0.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))?;
        Some(value.as_str())
    }

    /// `None` for one that we lack.
    pub(super) fn algorithm(&self) -> Option<Algorithm> {
        let name = self.get("algorithm").unwrap_or("MD5");
        Algorithm::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(name))
    }

    /// What the `response` of these credentials must be. With `nc` it is that of `qop=auth`.
    pub(super) fn response(&self, password: &str, method: &str) -> Option<String> {
        let (algorithm, nonce) = (self.algorithm()?, self.get("nonce")?);
        let secret = algorithm.hash(&[self.get("username")?, self.get("realm")?, password]);
        let request = algorithm.hash(&[method, self.get("uri")?]);
        let (secret, request) = (secret.as_str(), request.as_str());
        Some(match self.get("nc") {
            Some(nc) => algorithm.hash(&[secret, nonce, nc, self.get("cnonce")?, "auth", request]),
            None => algorithm.hash(&[secret, nonce, request]),
        })
    }
}

pub(super) fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

fn unquote(value: &str) -> String {
    let Some(quoted) = value.strip_prefix('"') else { return value.into() };
    let (mut letters, mut text) = (quoted.chars(), String::new());
    loop {
        match letters.next() {
            None | Some('"') => return text,
            Some('\\') => text.extend(letters.next()),
            Some(letter) => text.push(letter),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example of RFC 7616, section 3.9.1.
    #[test]
    fn responses_are_those_of_the_standard() {
        for (algorithm, response) in [
            ("md5", "8ca523f5e9506fed4657c9700eebdbec"),
            ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let all = Fields::parse(&format!(
                "Digest username=\"Mufasa\", realm=\"http-auth@example.org\", \
                 uri=\"/dir/index.html\", algorithm={algorithm}, nc=00000001, qop=auth, \
                 nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", \
                 cnonce=\"f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ\""
            ));
            assert_eq!(all[0].response("Circle of Life", "GET").as_deref(), Some(response));
        }
    }

    #[test]
    fn joined_challenges_are_told_apart_and_quoted_text_is_kept() {
        let odd = r#"a, Digest b="\"#;
        let all = Fields::parse(&format!(
            "Digest realm = {},nonce=1, Bearer realm=\"c\", nonce=2, digest nonce=\"3\"",
            quote(odd)
        ));
        let read: Vec<_> = all.iter().map(|one| (one.get("realm"), one.get("nonce"))).collect();
        assert_eq!(read, [(Some(odd), Some("1")), (None, Some("3"))]);
    }
}
