//! A SAML 2.0 service provider: requests by redirect, and responses by POST.
//!
//! [`SignIn`] writes our metadata and our requests, and `response` checks the answers.
//! [`Providers`] reads whom we trust, and a [`DecryptionKey`] opens what they encrypt.

mod encryption;
mod metadata;
mod provider;
mod response;
mod user;

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use subtle::ConstantTimeEq;

pub(crate) use self::encryption::DecryptionKey;
pub(crate) use self::metadata::Providers;
use self::provider::IdentityProvider;
use super::xml::{Result, SAML, escape};
use crate::model::{Invalid, Time};

const PROTOCOL: &str = "urn:oasis:names:tc:SAML:2.0:protocol";
const METADATA: &str = "urn:oasis:names:tc:SAML:2.0:metadata";
const BY_POST: &str = "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST";
/// In place of an attribute's name: the assertion's subject itself names the user.
const NAME_ID: &str = "NameID";
/// Unless we ask for a NameID that lasts, many identity providers send a transient one.
const LASTING_FORMATS: [&str; 2] = [
    "urn:oasis:names:tc:SAML:1.1:nameid-format:emailAddress",
    "urn:oasis:names:tc:SAML:2.0:nameid-format:persistent",
];

pub(crate) struct SignIn {
    /// As browsers reach this server, without a slash at its end.
    pub(crate) url: String,
    /// In the order of their names.
    pub(crate) providers: Vec<IdentityProvider>,
    /// The Name of the attribute that says who the user is, or `NameID`.
    pub(crate) attribute: String,
    pub(crate) create_accounts: bool,
    /// Seals the IDs of our requests, so that nothing is stored before a user has signed in.
    pub(crate) key: hmac::Key,
    pub(crate) decryption_key: Option<DecryptionKey>,
}

fn require(holds: bool, cause: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Invalid(cause.into())) }
}

impl SignIn {
    /// How long a user may take at the identity provider.
    pub(crate) const PATIENCE: Duration = Duration::from_secs(600);

    fn entity(&self) -> String {
        format!("{}/saml/metadata", self.url)
    }

    fn consumer(&self) -> String {
        format!("{}/saml/acs", self.url)
    }

    fn needs_decryption_key(&self) -> Result<&DecryptionKey> {
        self.decryption_key.as_ref().ok_or_else(|| {
            Invalid("the identity provider encrypts, but [sign_in] has no key_file".into())
        })
    }

    pub(crate) fn metadata(&self) -> String {
        let key = self.decryption_key.iter().map(DecryptionKey::descriptor);
        let formats = (LASTING_FORMATS.iter().filter(|_| self.attribute == NAME_ID))
            .map(|format| format!("<md:NameIDFormat>{format}</md:NameIDFormat>"));
        format!(
            "<md:EntityDescriptor xmlns:md=\"{METADATA}\" entityID=\"{}\">\n  \
             <md:SPSSODescriptor protocolSupportEnumeration=\"{PROTOCOL}\" AuthnRequestsSigned=\"false\" WantAssertionsSigned=\"true\">\n    \
             {}<md:AssertionConsumerService index=\"0\" Binding=\"{BY_POST}\" Location=\"{}\"/>\n  \
             </md:SPSSODescriptor>\n</md:EntityDescriptor>\n",
            escape(self.entity()),
            key.chain(formats).map(|element| element + "\n    ").collect::<String>(),
            escape(self.consumer())
        )
    }

    fn request_id(&self, provider: &IdentityProvider, browser: &str, until: i64) -> String {
        let seal = hmac::sign(
            &self.key,
            format!("sign-in\n{}\n{browser}\n{until}", provider.id).as_bytes(),
        );
        format!("_{until}-{}", hex::encode(seal))
    }

    /// Whether we have lately sent this browser to this provider with a request of that ID.
    fn has_asked(&self, provider: &IdentityProvider, browser: &str, id: &str, now: Time) -> bool {
        id.strip_prefix('_')
            .and_then(|rest| rest.split('-').next()?.parse::<i64>().ok())
            .filter(|until| now.seconds() < *until)
            .is_some_and(|until| {
                self.request_id(provider, browser, until).as_bytes().ct_eq(id.as_bytes()).into()
            })
    }

    /// Where to send a browser. `browser` is a new secret, which that browser must show again.
    pub(crate) fn redirect(&self, provider: &IdentityProvider, browser: &str, now: Time) -> String {
        let request = format!(
            "<samlp:AuthnRequest xmlns:samlp=\"{PROTOCOL}\" xmlns:saml=\"{SAML}\" ID=\"{}\" Version=\"2.0\" IssueInstant=\"{}\" \
             Destination=\"{}\" ProtocolBinding=\"{BY_POST}\" AssertionConsumerServiceURL=\"{}\">\
             <saml:Issuer>{}</saml:Issuer></samlp:AuthnRequest>",
            self.request_id(provider, browser, (now + Self::PATIENCE).seconds()),
            Time::from_seconds(now.seconds()),
            escape(&provider.url),
            escape(self.consumer()),
            escape(self.entity())
        );
        let packed =
            BASE64_STANDARD.encode(miniz_oxide::deflate::compress_to_vec(request.as_bytes(), 6));
        let joint = if provider.url.contains('?') { '&' } else { '?' };
        format!(
            "{}{joint}SAMLRequest={}",
            provider.url,
            utf8_percent_encode(&packed, NON_ALPHANUMERIC)
        )
    }
}
