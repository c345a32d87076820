//! Checks an identity provider's response. All that is believed stands in its one assertion, which
//! is signed itself or with the response around it.

use std::time::Duration;

use super::provider::IdentityProvider;
use super::{PROTOCOL, SignIn, require, user};
use crate::model::{Invalid, Time};
use crate::payment::signature::{self, DSIG};
use crate::payment::xml::{self, Element, Result, SAML};

const BEARER: &str = "urn:oasis:names:tc:SAML:2.0:cm:bearer";
const SUCCESS: &str = "urn:oasis:names:tc:SAML:2.0:status:Success";
/// How far an identity provider's clock may be from ours.
const SKEW: Duration = Duration::from_secs(60);

pub(crate) struct SignedIn {
    /// In the identity provider's letter case.
    pub(crate) user: String,
    /// The request that was answered. The caller must see to it that this happens once.
    pub(crate) request: String,
}

fn check_time(element: Element<'_>, now: Time) -> Result<()> {
    let time = |name| element.attribute(name).map(str::parse::<Time>).transpose();
    require(
        time("NotBefore")?.is_none_or(|start| start <= now + SKEW),
        "the assertion is not valid yet",
    )?;
    require(time("NotOnOrAfter")?.is_none_or(|end| now < end + SKEW), "the assertion has expired")
}

/// The SubjectConfirmationData that let an assertion's bearer use it.
fn confirmations(assertion: Element<'_>) -> Result<Vec<Element<'_>>> {
    let all: Vec<_> = assertion
        .one(SAML, "Subject")?
        .each(SAML, "SubjectConfirmation")
        .filter(|way| way.attribute("Method") == Some(BEARER))
        .flat_map(|way| way.each(SAML, "SubjectConfirmationData"))
        .collect();
    require(!all.is_empty(), "the assertion is not for its bearer")?;
    Ok(all)
}

/// An assertion that was encrypted is in a document of its own.
fn check_signatures(provider: &IdentityProvider, parts: [Element<'_>; 2]) -> Result<()> {
    let signed: Vec<_> =
        parts.into_iter().filter(|part| part.each(DSIG, "Signature").next().is_some()).collect();
    for part in parts {
        let beside = signed.iter().filter(|other| std::ptr::eq(other.tree, part.tree));
        signature::check_all_but_key_values(part.tree, beside.count())?;
    }
    require(!signed.is_empty(), "the response is not signed")?;
    signed
        .into_iter()
        .try_for_each(|part| provider.certificates.verify_by_key(part, "identity provider"))
}

impl SignIn {
    /// Checks a SAMLResponse.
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
            response.attribute("Destination").is_none_or(|url| url == self.consumer()),
            "the response has another destination",
        )?;
        let assertions =
            response.all(SAML, "Assertion").chain(response.all(SAML, "EncryptedAssertion"));
        require(assertions.count() == 1, "the response must have one assertion")?;

        // The outer error is for whoever may have sent it; the inner one only for its own browser.
        let read = |assertion: Element<'_>| -> Result<Result<SignedIn>> {
            let (provider, request) = self.authenticate([response, assertion], browser, now)?;
            Ok(self.accept(provider, assertion, request, now))
        };
        match response.optional(SAML, "EncryptedAssertion")? {
            Some(encrypted) => self.needs_decryption_key()?.open(encrypted, read)?,
            None => read(response.one(SAML, "Assertion")?)?,
        }
    }

    /// Gives the provider that has signed, and the request of this browser that it answers.
    fn authenticate(
        &self,
        [response, assertion]: [Element<'_>; 2],
        browser: &str,
        now: Time,
    ) -> Result<(&IdentityProvider, String)> {
        let issuer: String = assertion.must_be(SAML, "Assertion")?.one(SAML, "Issuer")?.value()?;
        let provider = self
            .providers
            .iter()
            .find(|provider| provider.id == issuer)
            .ok_or_else(|| Invalid("the identity provider is not trusted here".into()))?;
        check_signatures(provider, [response, assertion])?;
        let request = confirmations(assertion)?
            .into_iter()
            .filter_map(|data| data.attribute("InResponseTo"))
            .find(|request| self.has_asked(provider, browser, request, now))
            .ok_or_else(|| {
                Invalid(
                    "InResponseTo names no recent request of this browser; sign in again".into(),
                )
            })?;
        Ok((provider, request.into()))
    }

    fn accept(
        &self,
        provider: &IdentityProvider,
        assertion: Element<'_>,
        request: String,
        now: Time,
    ) -> Result<SignedIn> {
        require(
            provider.is_valid(now),
            "the metadata of the identity provider has expired here; ask the operator to renew it",
        )?;
        self.check_conditions(assertion, now)?;
        // One that holds is enough.
        confirmations(assertion)?
            .into_iter()
            .filter(|data| data.attribute("InResponseTo") == Some(request.as_str()))
            .map(|data| self.check_confirmation(data, now))
            .reduce(|first, next| next.or(first))
            .unwrap_or_else(|| Err(Invalid("the assertion is not for its bearer".into())))?;
        Ok(SignedIn { user: user::named(self, provider, assertion)?, request })
    }

    fn check_conditions(&self, assertion: Element<'_>, now: Time) -> Result<()> {
        require(
            assertion.each(SAML, "AuthnStatement").next().is_some(),
            "<Assertion> needs <AuthnStatement>",
        )?;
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

    fn check_confirmation(&self, data: Element<'_>, now: Time) -> Result<()> {
        require(
            data.needs::<String>("Recipient")? == self.consumer(),
            "the assertion is for another recipient",
        )?;
        data.needs::<Time>("NotOnOrAfter")?;
        check_time(data, now)
    }
}
