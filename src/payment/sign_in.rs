//! A SAML 2.0 service provider: requests by redirect, and responses by POST.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use subtle::ConstantTimeEq;

use super::signature::{self, Certificates, DSIG};
use super::xml::{self, Element, Result, SAML, escape};
use crate::model::{AnyOf, Invalid, Pattern, Time};

const PROTOCOL: &str = "urn:oasis:names:tc:SAML:2.0:protocol";
const METADATA: &str = "urn:oasis:names:tc:SAML:2.0:metadata";
const BY_REDIRECT: &str = "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect";
const BY_POST: &str = "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST";
const BEARER: &str = "urn:oasis:names:tc:SAML:2.0:cm:bearer";
const SUCCESS: &str = "urn:oasis:names:tc:SAML:2.0:status:Success";
/// How far an identity provider's clock may be from ours.
const SKEW: Duration = Duration::from_secs(60);

pub(crate) struct IdentityProvider {
    pub(crate) id: String,
    url: String,
    certificates: Certificates,
    /// For whom it may speak.
    users: AnyOf<Pattern>,
}

impl IdentityProvider {
    pub(crate) fn from_metadata(document: &[u8], users: AnyOf<Pattern>) -> Result<Self> {
        let tree = xml::parse_any(document)?;
        let entity = xml::root(&tree)?.must_be(METADATA, "EntityDescriptor")?;
        let role = entity.one(METADATA, "IDPSSODescriptor")?;
        let mut certificates = Certificates::default();
        for key in role
            .each(METADATA, "KeyDescriptor")
            .filter(|key| key.attribute("use") != Some("encryption"))
        {
            key.all(DSIG, "X509Certificate")
                .try_for_each(|found| certificates.add(signature::certificate(found)?))?;
        }
        let service = role
            .each(METADATA, "SingleSignOnService")
            .find(|service| service.attribute("Binding") == Some(BY_REDIRECT));
        let url = service.and_then(|service| service.attribute("Location")).filter(|url| {
            url.starts_with("http") && url.bytes().all(|byte| byte.is_ascii_graphic())
        });
        match url {
            Some(url) if !certificates.is_empty() => Ok(Self { id: entity.needs("entityID")?, url: url.into(), certificates, users }),
            _ => Err(Invalid("the metadata needs a certificate for signing, and a SingleSignOnService for HTTP-Redirect".into())),
        }
    }
}

pub(crate) struct SignIn {
    /// As browsers reach this server, without a slash at its end.
    pub(crate) url: String,
    pub(crate) providers: Vec<IdentityProvider>,
    /// The Name of the attribute that says who the user is.
    pub(crate) attribute: String,
    pub(crate) create_accounts: bool,
    /// Seals the IDs of our requests, so that nothing is stored before a user has signed in.
    pub(crate) key: hmac::Key,
}

pub(crate) struct SignedIn {
    pub(crate) user: String,
    /// The request that was answered. The caller must see to it that this happens once.
    pub(crate) request: String,
}

fn require(holds: bool, cause: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Invalid(cause.into())) }
}

fn check_time(element: Element<'_>, now: Time) -> Result<()> {
    let time = |name| element.attribute(name).map(str::parse::<Time>).transpose();
    require(
        time("NotBefore")?.is_none_or(|start| start <= now + SKEW),
        "the assertion is not valid yet",
    )?;
    require(time("NotOnOrAfter")?.is_none_or(|end| now < end + SKEW), "the assertion has expired")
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

    pub(crate) fn metadata(&self) -> String {
        format!(
            "<md:EntityDescriptor xmlns:md=\"{METADATA}\" entityID=\"{}\">\n  \
             <md:SPSSODescriptor protocolSupportEnumeration=\"{PROTOCOL}\" AuthnRequestsSigned=\"false\" WantAssertionsSigned=\"true\">\n    \
             <md:AssertionConsumerService index=\"0\" Binding=\"{BY_POST}\" Location=\"{}\"/>\n  \
             </md:SPSSODescriptor>\n</md:EntityDescriptor>\n",
            escape(self.entity()),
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

    /// Checks a SAMLResponse. All that is believed stands in its one assertion, which is signed
    /// itself or with the response around it.
    pub(crate) fn consume(&self, encoded: &str, browser: &str, now: Time) -> Result<SignedIn> {
        let document = signature::base64(encoded)?;
        let tree = xml::parse(&document)?;
        let response = xml::root(&tree)?.must_be(PROTOCOL, "Response")?;
        let status = response.one(PROTOCOL, "Status")?.one(PROTOCOL, "StatusCode")?;
        require(
            status.attribute("Value") == Some(SUCCESS),
            "the identity provider has not signed you in",
        )?;
        require(
            response.all(SAML, "Assertion").count() == 1,
            "the response must have one assertion, not encrypted",
        )?;
        let assertion = response.one(SAML, "Assertion")?;
        let issuer: String = assertion.one(SAML, "Issuer")?.value()?;
        let provider = self
            .providers
            .iter()
            .find(|provider| provider.id == issuer)
            .ok_or_else(|| Invalid("the identity provider is not trusted here".into()))?;

        let signed: Vec<_> = [response, assertion]
            .into_iter()
            .filter(|part| part.each(DSIG, "Signature").next().is_some())
            .collect();
        signature::check_all(&tree, signed.len())?;
        require(!signed.is_empty(), "the response is not signed")?;
        signed
            .into_iter()
            .try_for_each(|part| provider.certificates.verify(part, "identity provider"))?;

        require(
            response.attribute("Destination").is_none_or(|url| url == self.consumer()),
            "the response has another destination",
        )?;
        self.check_conditions(assertion, now)?;
        let request = self.check_subject(assertion, now)?;
        let until = request
            .strip_prefix('_')
            .and_then(|rest| rest.split('-').next()?.parse().ok())
            .filter(|until| now.seconds() < *until);
        let is_ours = until.is_some_and(|until| {
            self.request_id(provider, browser, until).as_bytes().ct_eq(request.as_bytes()).into()
        });
        require(is_ours, "InResponseTo names no recent request of this browser; sign in again")?;

        let user = self.user(assertion)?;
        require(
            provider.users.matches(Some(&user)),
            "the identity provider may not speak for this user",
        )?;
        Ok(SignedIn { user, request })
    }

    fn check_conditions(&self, assertion: Element<'_>, now: Time) -> Result<()> {
        assertion.one(SAML, "AuthnStatement")?;
        let conditions = assertion.one(SAML, "Conditions")?;
        check_time(conditions, now)?;
        require(
            conditions.optional(SAML, "Condition")?.is_none(),
            "the assertion has a condition that is not understood",
        )?;
        let is_us = |audience: Element<'_>| {
            audience.value::<String>().is_ok_and(|audience| audience == self.entity())
        };
        let mut restrictions = conditions.each(SAML, "AudienceRestriction").peekable();
        let is_for_us = restrictions.peek().is_some()
            && restrictions.all(|restriction| restriction.each(SAML, "Audience").any(is_us));
        require(is_for_us, "the assertion is for another audience")
    }

    /// Gives its InResponseTo.
    fn check_subject(&self, assertion: Element<'_>, now: Time) -> Result<String> {
        let bearer = assertion
            .one(SAML, "Subject")?
            .each(SAML, "SubjectConfirmation")
            .find(|way| way.attribute("Method") == Some(BEARER));
        let data = bearer
            .ok_or_else(|| Invalid("the assertion is not for its bearer".into()))?
            .one(SAML, "SubjectConfirmationData")?;
        require(
            data.needs::<String>("Recipient")? == self.consumer(),
            "the assertion is for another recipient",
        )?;
        data.needs::<Time>("NotOnOrAfter")?;
        check_time(data, now)?;
        data.needs("InResponseTo")
    }

    fn user(&self, assertion: Element<'_>) -> Result<String> {
        let attributes = assertion
            .each(SAML, "AttributeStatement")
            .flat_map(|statement| statement.each(SAML, "Attribute"));
        let named =
            attributes.filter(|attribute| attribute.attribute("Name") == Some(&self.attribute));
        match named.flat_map(|attribute| attribute.each(SAML, "AttributeValue")).collect::<Vec<_>>()
            [..]
        {
            [only] => only.value(),
            _ => Err(Invalid(format!(
                "the identity provider must release one value of the attribute {}",
                self.attribute
            ))),
        }
    }
}
