//! Who an assertion says that the user is: by an attribute, or by its subject's NameID.

use aws_lc_rs::digest::{SHA256, digest};

use super::provider::{IdentityProvider, Scope};
use super::{NAME_ID, SignIn};
use crate::model::Invalid;
use crate::payment::xml::{Element, Result, SAML};

const PERSISTENT: &str = "urn:oasis:names:tc:SAML:2.0:nameid-format:persistent";
const TRANSIENT: &str = "urn:oasis:names:tc:SAML:2.0:nameid-format:transient";

/// One for whom the provider may speak, in the provider's spelling.
pub(super) fn named(
    sign_in: &SignIn,
    provider: &IdentityProvider,
    assertion: Element<'_>,
) -> Result<String> {
    if sign_in.attribute != NAME_ID {
        let user = attribute(assertion, &sign_in.attribute)?;
        return provider.check_speaks_for(&user).map(|()| user);
    }
    let subject = assertion.one(SAML, "Subject")?;
    let user = match subject.optional(SAML, "EncryptedID")? {
        Some(encrypted) => {
            sign_in.needs_decryption_key()?.open(encrypted, |id| lasting_name(provider, id))?
        }
        None => lasting_name(provider, subject.one(SAML, "NameID")?)?,
    };
    user.ok_or_else(|| {
        Invalid(
            "the NameID is transient, so it is another at each sign-in and names no account; \
             the identity provider must send an e-mail address or a persistent NameID"
                .into(),
        )
    })
}

/// None if the NameID is transient.
fn lasting_name(provider: &IdentityProvider, id: Element<'_>) -> Result<Option<String>> {
    if id.must_be(SAML, "NameID")?.attribute("Format").map(str::trim) == Some(TRANSIENT) {
        return Ok(None);
    }
    let user = name_in(provider, id)?;
    provider.check_speaks_for(&user).map(|()| Some(user))
}

/// An opaque persistent NameID is its provider's alone, and its letter case matters. Its digest
/// has neither problem.
fn name_in(provider: &IdentityProvider, id: Element<'_>) -> Result<String> {
    let name: String = id.value()?;
    if id.attribute("Format").map(str::trim) != Some(PERSISTENT) || name.contains('@') {
        return Ok(name);
    }
    let digest = digest(&SHA256, format!("{}!{name}", provider.id).as_bytes());
    let domain = provider.scopes.iter().find_map(|scope| match scope {
        Scope::Domain(domain) => Some(format!("@{domain}")),
        Scope::Expression(_) => None,
    });
    Ok(hex::encode(&digest.as_ref()[..16]) + &domain.unwrap_or_default())
}

/// Some providers repeat an attribute, and eduPersonTargetedID has a NameID for its value.
fn attribute(assertion: Element<'_>, name: &str) -> Result<String> {
    let mut values = assertion
        .each(SAML, "AttributeStatement")
        .flat_map(|statement| statement.each(SAML, "Attribute"))
        .filter(|attribute| attribute.attribute("Name") == Some(name))
        .flat_map(|attribute| attribute.each(SAML, "AttributeValue"))
        .map(|value| value.each(SAML, "NameID").next().unwrap_or(value).value::<String>())
        .collect::<Result<Vec<_>>>()?;
    values.dedup();
    match &values[..] {
        [only] => Ok(only.clone()),
        _ => Err(Invalid(format!(
            "the identity provider must release one value of the attribute {name}; \
             if it names users in the subject, [sign_in] needs attribute = \"{NAME_ID}\""
        ))),
    }
}
