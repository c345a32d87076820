//! Names: of accounts, of sessions, and the identities by which the network knows a user.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use minicbor::{Decode, Encode};

use super::{Invalid, Text, limits, schema_as_text, serde_as_text};

/// Ends the part of a Session-Id that says whose it is. No name can contain it, and it is not shown.
const SPACE_END: char = '\u{1f}';

const PARTNER: &str = "realm:";
/// No realm can have this name.
const VISITORS: &str = "(visitors)";

/// Text that was checked once and is cheap to clone.
macro_rules! name {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Encode, Decode)]
        #[cbor(transparent)]
        pub(crate) struct $name(#[n(0)] Text);

        impl AsRef<[u8]> for $name {
            fn as_ref(&self) -> &[u8] {
                self.0.as_bytes()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.rsplit(SPACE_END).next().unwrap_or("").fmt(f)
            }
        }

        serde_as_text!($name);
    };
}

name! {
    /// The operator's name for an account.
    AccountId
}
name! {
    /// The client's name for a session or an event.
    SessionId
}
name! {
    /// A user's identity in its one spelling, like `e164:41790000001` or `sip:ada@a.example`.
    Identity
}

name! {
    /// The ID of a payment assertion.
    PaymentId
}

schema_as_text!(PaymentId, "The ID of a payment assertion", "_5f2c");
schema_as_text!(AccountId, "The operator's name for an account", "ada");
schema_as_text!(SessionId, "The client's name for a session", "proxy.a.example;1;7");
schema_as_text!(
    Identity,
    "e164:, imsi:, sip:, nai: or private:, and the value. An account may have a range, like e164:4144100..4144199",
    "e164:41790000001"
);

fn check_text(what: &str, text: &str, most_bytes: usize) -> Result<(), Invalid> {
    if text.is_empty() || text.len() > most_bytes {
        return Err(Invalid(format!("{what} must have 1 to {most_bytes} bytes")));
    }
    if !text.bytes().all(|byte| matches!(byte, b' '..=b'~')) && text.contains(char::is_control) {
        return Err(Invalid(format!("{what} must have no control characters, but is {text:?}")));
    }
    Ok(())
}

impl AccountId {
    /// The account that pays for a partner's users here, and is paid for ours there.
    pub(crate) fn of_partner(realm: &str) -> Self {
        Self(format!("{PARTNER}{realm}").into())
    }

    /// Under which an inbound roamer's tiers, debits and composites are kept.
    pub(crate) fn of_roamer(realm: &str, user: &Identity) -> Self {
        Self(format!("{PARTNER}{realm} {user}").into())
    }

    /// A partner's payee, for whom an assertion of ours is validated.
    pub(crate) fn of_payee(realm: &str, payee: &Self) -> Self {
        Self(format!("{PARTNER}{realm} {payee}").into())
    }

    /// The identity, if this is an inbound roamer's.
    pub(crate) fn roamer(&self) -> Option<Identity> {
        self.partner()?.split_once(' ')?.1.parse().ok()
    }

    pub(crate) fn is_roamer(&self) -> bool {
        self.partner().is_some_and(|rest| rest.contains(' '))
    }

    /// The account that is charged for whoever pays by an assertion. Like a partner's, it stands
    /// for many users, and the operator cannot change it. Each partition has one.
    pub(crate) fn visitors(partition: u8) -> Self {
        match partition {
            0 => Self::of_partner(VISITORS),
            _ => Self::of_partner(&format!("{VISITORS}-{partition}")),
        }
    }

    /// An id from a key of the store, which was checked when it was written.
    pub(crate) fn stored(id: &str) -> Self {
        Self(id.into())
    }

    /// Becomes `new`, if it is `old`.
    pub(crate) fn rename(&mut self, old: &Self, new: &Self) {
        if self == old {
            self.clone_from(new);
        }
    }

    pub(crate) fn is_visitors(&self) -> bool {
        self.partner().is_some_and(|realm| realm.starts_with(VISITORS))
    }

    /// The realm, if this is such an account.
    pub(crate) fn partner(&self) -> Option<&str> {
        self.0.strip_prefix(PARTNER)
    }

    /// The name under which the service broker's credentials are kept. No service can have it.
    pub(crate) fn broker() -> Self {
        Self("\u{1}broker".into())
    }

    /// What keeps switches' token calls apart from those that are opened over HTTP.
    pub(crate) fn switch() -> Self {
        Self("\u{1}switch".into())
    }

    /// For pricing without a user. No account can have it.
    pub(crate) fn nobody() -> Self {
        Self("".into())
    }
}

impl SessionId {
    /// An id that the store has given out, as a list's cursor.
    pub(crate) fn stored(id: &str) -> Self {
        Self(id.into())
    }

    /// This id as an accounting client uses it, apart from any credit session of that name.
    pub(crate) fn offline(&self) -> Self {
        Self(format!("{SPACE_END}{self}").into())
    }

    /// This id as one service uses it, apart from every other client's.
    pub(crate) fn of_service(&self, service: &AccountId) -> Self {
        Self(format!("{service}{SPACE_END}{self}").into())
    }

    /// This id as its immediate events use it, apart from any session of that name.
    pub(crate) fn of_events(&self) -> Self {
        Self(format!("{SPACE_END}{SPACE_END}{}", self.0).into())
    }

    /// For a client that uses its ids again.
    pub(crate) fn made_unique(&self, serial: super::Serial) -> Self {
        Self(format!("{};{serial}", self.0).into())
    }

    /// What the ids of its sub-sessions begin with. Their numbers follow.
    pub(crate) fn of_sub_sessions(&self) -> Self {
        Self(format!("{};sub=", self.0).into())
    }

    pub(crate) fn of_sub_session(&self, number: u64) -> Self {
        Self(format!("{}{number}", self.of_sub_sessions().0).into())
    }

    /// The Session-Id of a sub-session.
    pub(crate) fn parent(&self) -> Option<Self> {
        self.0.rsplit_once(";sub=").map(|(parent, _)| Self(parent.into()))
    }

    /// The service whose id this is, if it is one's.
    pub(crate) fn space(&self) -> Option<&str> {
        self.0.split_once(SPACE_END).map(|(space, _)| space)
    }

    /// By which the organisation of `realm` and a roamer's home know a session or a record.
    pub(crate) fn of_visit(realm: &str, serial: super::Serial) -> Self {
        Self(format!("{realm};{serial}").into())
    }

    /// For the record of a charge that had no session.
    pub(crate) fn of_record(serial: super::Serial) -> Self {
        Self(format!("fee;{serial}").into())
    }
}

impl FromStr for AccountId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        check_text("an account's id", text, limits::ACCOUNT_ID_BYTES)?;
        // Neither would survive as part of a URL.
        if text == "." || text == ".." {
            return Err(Invalid(format!("{text:?} cannot be an account's id")));
        }
        Ok(Self(text.into()))
    }
}

impl FromStr for SessionId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        check_text("a Session-Id", text, limits::SESSION_ID_BYTES)?;
        Ok(Self(text.into()))
    }
}

impl FromStr for PaymentId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        check_text("an assertion's ID", text, limits::TEXT_BYTES)?;
        Ok(Self(text.into()))
    }
}

impl PaymentId {
    /// For a payment that the provider makes itself. `purpose` is a word.
    pub(crate) fn own(purpose: &str, serial: super::Serial) -> Self {
        Self(format!("_{purpose}-{serial}").into())
    }
}

/// The kinds of Subscription-Id in RFC 8506, in the order of their numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum IdentityKind {
    E164,
    Imsi,
    Sip,
    Nai,
    Private,
}

impl IdentityKind {
    const ALL: [Self; 5] = [Self::E164, Self::Imsi, Self::Sip, Self::Nai, Self::Private];

    fn prefix(self) -> &'static str {
        match self {
            Self::E164 => "e164:",
            Self::Imsi => "imsi:",
            Self::Sip => "sip:",
            Self::Nai => "nai:",
            Self::Private => "private:",
        }
    }
}

impl Identity {
    /// Brings a value to its one spelling. A URI says itself what it is, since clients put `tel:`
    /// URIs under the SIP kind and the other way round.
    pub(crate) fn new(kind: IdentityKind, value: &str) -> Result<Self, Invalid> {
        check_text("an identity", value, limits::IDENTITY_BYTES)?;
        let value = value.trim();
        let (kind, value) = match (kind, split_uri(value)) {
            (IdentityKind::E164 | IdentityKind::Sip, Some(uri)) => uri,
            _ => (kind, value),
        };
        let (spelled, example) = match kind {
            IdentityKind::E164 => (digits(value), "a phone number, like +41790000001"),
            IdentityKind::Imsi => (digits(value), "an IMSI, like 001010000000001"),
            IdentityKind::Sip => {
                (sip_address(value).map(Cow::from), "a SIP address, like ada@a.example")
            }
            IdentityKind::Nai => (Some(lower_host(value).into()), "a name"),
            IdentityKind::Private => (Some(value.into()), "a name"),
        };
        match spelled {
            Some(spelled) if !spelled.is_empty() => {
                Ok(Self(Text::from_iter([kind.prefix(), &spelled])))
            }
            _ => Err(Invalid(format!("{value:?} is not {example}"))),
        }
    }

    pub(super) fn number(digits: &str) -> Self {
        Self(Text::from_iter([IdentityKind::E164.prefix(), digits]))
    }

    pub(crate) fn erased() -> Self {
        Self::private("(erased)")
    }

    pub(super) fn private(name: &str) -> Self {
        Self(Text::from_iter([IdentityKind::Private.prefix(), name]))
    }

    /// The Subscription-Id-Type and -Data that name it. A SIP URI keeps its scheme.
    pub(crate) fn subscription(&self) -> (u32, String) {
        let (kind, value) = self.parts();
        (kind as u32, if kind == IdentityKind::Sip { self.to_string() } else { value.into() })
    }

    pub(crate) fn parts(&self) -> (IdentityKind, &str) {
        (IdentityKind::ALL.into_iter())
            .find_map(|kind| Some((kind, self.0.strip_prefix(kind.prefix())?)))
            .unwrap_or((IdentityKind::Private, &self.0))
    }
}

impl FromStr for Identity {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let number = strip_scheme(text, IdentityKind::E164.prefix()).unwrap_or(text);
        if let Some((first, last)) = number.split_once("..").filter(|_| !number.contains(':')) {
            return Self::range(first, last);
        }
        for kind in IdentityKind::ALL {
            if let Some(value) = strip_scheme(text, kind.prefix()) {
                return Self::new(kind, value);
            }
        }
        Self::new(IdentityKind::E164, text).map_err(|_| {
            Invalid(format!(
                "{text:?} is not an identity; write it like e164:41790000001, \
                 imsi:001010000000001, sip:ada@a.example or nai:ada"
            ))
        })
    }
}

/// The part of a `tel:` or SIP URI that may be a number; any other text as it is.
pub(super) fn uri_number(text: &str) -> &str {
    let bare = || text.strip_prefix('<').and_then(|rest| rest.strip_suffix('>')).unwrap_or(text);
    let address = split_uri(text).map_or_else(bare, |(_, address)| address);
    &address[..address.bytes().position(|byte| b";@".contains(&byte)).unwrap_or(address.len())]
}

fn strip_scheme<'a>(text: &'a str, scheme: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(scheme.len())?;
    head.eq_ignore_ascii_case(scheme).then_some(rest)
}

fn split_uri(text: &str) -> Option<(IdentityKind, &str)> {
    let in_brackets = text.split_once('<').and_then(|(_, rest)| rest.split_once('>'));
    let uri = in_brackets.map_or(text, |(uri, _)| uri);
    [("tel:", IdentityKind::E164), ("sip:", IdentityKind::Sip), ("sips:", IdentityKind::Sip)]
        .into_iter()
        .find_map(|(scheme, kind)| Some((kind, strip_scheme(uri, scheme)?)))
}

/// The digits of a number, without its plus sign, parameters and the separators of RFC 3966.
pub(super) fn digits(text: &str) -> Option<Cow<'_, str>> {
    let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let number = text.strip_prefix('+').unwrap_or(text);
    if is_plain(number) {
        return Some(number.into());
    }
    // In +41 (0)79, the 0 is dialled only at home.
    let at_home = if text.starts_with('+') { "(0)" } else { " " };
    let digits =
        number.split(';').next()?.replace(at_home, "").replace([' ', '-', '.', '(', ')'], "");
    is_plain(&digits).then_some(digits.into())
}

fn sip_address(text: &str) -> Option<String> {
    let bare = |part: &'_ str| part.split([';', '?']).next().unwrap_or("").to_owned();
    let address = match text.split_once('@') {
        Some((user, host)) if !user.is_empty() && !host.is_empty() => {
            format!("{}@{}", bare(user), bare(host))
        }
        Some(_) => return None,
        None => bare(text),
    };
    (!address.contains(' ')).then(|| lower_host(&address))
}

fn lower_host(address: &str) -> String {
    match address.rsplit_once('@') {
        Some((user, host)) => format!("{user}@{}", host.to_ascii_lowercase()),
        None => address.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spelled(text: &str) -> String {
        text.parse::<Identity>().unwrap().to_string()
    }

    #[test]
    fn a_number_has_one_spelling() {
        for text in [
            "e164:41790000001",
            "E164:+41790000001",
            "+41 79 000 00 01",
            "41790000001",
            "tel:+41-79-000-00-01;npdi",
            "<tel:+41790000001>",
        ] {
            assert_eq!(spelled(text), "e164:41790000001", "{text}");
        }
    }

    #[test]
    fn a_sip_uri_loses_its_parameters_and_the_case_of_its_host() {
        for text in [
            "sip:Ada@a.example",
            "SIP:Ada@A.Example;transport=tcp?subject=x",
            "sips:Ada@a.example",
            "\"Ada\" <sip:Ada@a.example>;tag=1",
        ] {
            assert_eq!(spelled(text), "sip:Ada@a.example", "{text}");
        }
    }

    #[test]
    fn what_is_no_identity_is_refused() {
        for text in [
            "",
            "ada",
            "e164:",
            "e164:4.179E+10",
            "imsi:x",
            "sip:@",
            "sip:a b@c",
            "fax:1",
            "private:a\nb",
            "é",
        ] {
            assert!(text.parse::<Identity>().is_err(), "{text}");
        }
    }
}
