//! Reads identity providers from metadata: one provider's own, or a federation's with many.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::provider::{IdentityProvider, Scope};
use super::{METADATA, require};
use crate::model::{AnyOf, Invalid, Pattern, Time};
use crate::payment::signature::{self, Certificates, DSIG};
use crate::payment::xml::{self, Element, Result};

const BY_REDIRECT: &str = "urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect";
const SHIBBOLETH: &str = "urn:mace:shibboleth:metadata:1.0";
const USER_INTERFACE: &str = "urn:oasis:names:tc:SAML:metadata:ui";
const PROVIDERS: usize = 50_000;
/// Of one provider, each.
const SIGNING_KEYS: usize = 32;
const SCOPES: usize = 10_000;
const NAME_CHARACTERS: usize = 200;
/// Warnings about single providers of one file; further ones are only counted.
const WARNINGS: usize = 20;

/// The identity providers of all files that have been read, by entityID.
#[derive(Default)]
pub(crate) struct Providers(BTreeMap<String, IdentityProvider>);

impl Providers {
    /// Adds those of a file, and gives warnings. `is_only_file` if the configuration has no other.
    pub(crate) fn read(
        &mut self,
        document: &str,
        users: AnyOf<Pattern>,
        is_only_file: bool,
        now: Time,
    ) -> Result<Vec<String>> {
        let tree = xml::parse_large(document)?;
        let (root, users) = (xml::root(&tree)?, Arc::new(users));
        let warnings = if root.is(METADATA, "EntitiesDescriptor") {
            self.read_federation(root, &users, now)?
        } else {
            self.read_single(root.must_be(METADATA, "EntityDescriptor")?, users, is_only_file, now)?
        };
        if self.0.len() > PROVIDERS {
            return Err(Invalid(format!("there are more than {PROVIDERS} identity providers")));
        }
        Ok(warnings)
    }

    pub(crate) fn by_name(self) -> Vec<IdentityProvider> {
        let mut all: Vec<_> = self.0.into_values().collect();
        all.sort_by_cached_key(|provider| provider.name.to_lowercase());
        all
    }

    fn add(&mut self, provider: IdentityProvider) -> Result<()> {
        require(!self.0.contains_key(&provider.id), "an earlier entry has the same entityID")?;
        self.0.insert(provider.id.clone(), provider);
        Ok(())
    }

    /// The operator has chosen this very provider, so it is trusted for as long as the file is there.
    fn read_single(
        &mut self,
        entity: Element<'_>,
        users: Arc<AnyOf<Pattern>>,
        is_only_file: bool,
        now: Time,
    ) -> Result<Vec<String>> {
        let (role, has_users) = (role(entity)?, !users.0.is_empty());
        let mut provider = provider(entity, role, users)?;
        provider.has_bare_names = is_only_file || has_users;
        require(
            provider.has_bare_names || !provider.scopes.is_empty(),
            "of several providers, each needs a Scope in its metadata, or users, like [\"*@b.example\"]",
        )?;
        let stale = (valid_until(role, now).err())
            .map(|cause| format!("{cause}; the provider is still trusted, but get a new file"));
        let repeated = self.add(provider).err().map(|cause| format!("it is skipped: {cause}"));
        Ok(stale.into_iter().chain(repeated).collect())
    }

    /// One member's mistake must not lock out the others' users, nor a stale file stop charging.
    fn read_federation(
        &mut self,
        root: Element<'_>,
        users: &Arc<AnyOf<Pattern>>,
        now: Time,
    ) -> Result<Vec<String>> {
        if let Err(cause) = valid_until(root, now) {
            return Ok(vec![format!(
                "{cause}, so none of its providers is trusted; get a new file"
            )]);
        }
        let (members, others): (Vec<_>, Vec<_>) = (entities(root).into_iter())
            .partition(|entity| entity.each(METADATA, "IDPSSODescriptor").next().is_some());
        let (mut warnings, mut is_usable) = (Vec::new(), false);
        for entity in members {
            let id = entity.attribute("entityID").unwrap_or("");
            let added = member(entity, users, now).and_then(|provider| {
                let has_scope = !provider.scopes.is_empty();
                is_usable = true;
                self.add(provider).map(|()| has_scope)
            });
            match added {
                Ok(true) => {}
                Ok(false) => {
                    warnings.push(format!("{id:?} has no Scope, so it may speak for all of users"));
                }
                Err(cause) => warnings.push(format!("{id:?} is skipped: {cause}")),
            }
        }
        if !is_usable {
            let example = warnings.first().map(|first| format!("; {first}")).unwrap_or_default();
            return Err(Invalid(format!("it has no identity provider that can be used{example}")));
        }
        if warnings.len() > WARNINGS {
            let more = warnings.len() - WARNINGS;
            warnings.truncate(WARNINGS);
            warnings.push(format!("further providers that are skipped or have no Scope: {more}"));
        }
        if !others.is_empty() {
            let count = others.len();
            warnings.push(format!("entries that are skipped as no identity providers: {count}"));
        }
        Ok(warnings)
    }
}

/// Those of a group, and of the groups in it.
fn entities(group: Element<'_>) -> Vec<Element<'_>> {
    let mut all = Vec::new();
    for child in group.children() {
        if child.is(METADATA, "EntitiesDescriptor") {
            all.extend(entities(child));
        } else if child.is(METADATA, "EntityDescriptor") {
            all.push(child);
        }
    }
    all
}

fn member(entity: Element<'_>, users: &Arc<AnyOf<Pattern>>, now: Time) -> Result<IdentityProvider> {
    let role = role(entity)?;
    let valid_until = valid_until(role, now)?;
    let provider = provider(entity, role, users.clone())?;
    require(
        !provider.scopes.is_empty() || users.0.iter().any(|pattern| !pattern.excludes),
        "it has no Scope and users names nobody, so it may speak for nobody",
    )?;
    Ok(IdentityProvider { valid_until, ..provider })
}

/// The earliest end of an element and of those around it, unless that has passed.
fn valid_until(element: Element<'_>, now: Time) -> Result<Time> {
    let mut earliest = Time::MAX;
    let ends = element.outwards().filter_map(|around| around.attribute("validUntil"));
    // The last day of 9999, which stands for never, is beyond our times.
    for end in ends.map(str::trim).filter(|end| !end.starts_with("9999-")) {
        // SAML's times are in UTC, also where they do not say so.
        let end = end.parse::<Time>().or_else(|cause| {
            format!("{end}Z")
                .parse::<Time>()
                .map_err(|_| Invalid(format!("in validUntil: {cause}")))
        })?;
        earliest = earliest.min(end);
    }
    require(now < earliest, &format!("the metadata expired at {earliest}"))?;
    Ok(earliest)
}

fn sign_on_url(role: Element<'_>) -> Option<&str> {
    role.each(METADATA, "SingleSignOnService")
        .filter(|service| service.attribute("Binding") == Some(BY_REDIRECT))
        .filter_map(|service| service.attribute("Location").map(str::trim))
        .find(|url| url.starts_with("http") && url.bytes().all(|byte| byte.is_ascii_graphic()))
}

/// An entity may have another one for SAML 1.
fn role(entity: Element<'_>) -> Result<Element<'_>> {
    match entity.each(METADATA, "IDPSSODescriptor").find(|role| sign_on_url(*role).is_some()) {
        Some(role) => Ok(role),
        None => entity.one(METADATA, "IDPSSODescriptor"),
    }
}

fn provider<'a>(
    entity: Element<'a>,
    role: Element<'a>,
    users: Arc<AnyOf<Pattern>>,
) -> Result<IdentityProvider> {
    let id: String = entity.needs("entityID")?;
    let url = sign_on_url(role).ok_or_else(|| {
        Invalid("the metadata needs a SingleSignOnService for HTTP-Redirect".into())
    })?;
    let name = display_name(entity, role).unwrap_or_else(|| id.clone());
    Ok(IdentityProvider {
        id,
        name: name.chars().take(NAME_CHARACTERS).collect(),
        url: url.into(),
        certificates: certificates(role)?,
        valid_until: Time::MAX,
        scopes: scopes(entity, role)?,
        users,
        has_bare_names: false,
    })
}

/// An old key of a kind that we cannot use does not spoil the others.
fn certificates(role: Element<'_>) -> Result<Certificates> {
    let listed: Vec<_> = role
        .each(METADATA, "KeyDescriptor")
        .filter(|key| key.attribute("use") != Some("encryption"))
        .flat_map(|key| key.all(DSIG, "X509Certificate"))
        .collect();
    if listed.len() > SIGNING_KEYS {
        return Err(Invalid(format!("it has more than {SIGNING_KEYS} certificates for signing")));
    }
    let mut certificates = Certificates::default();
    let mut cause = Invalid("the metadata needs a certificate for signing".into());
    for element in listed {
        if let Err(unusable) = signature::certificate(element).and_then(|der| certificates.add(der))
        {
            cause = unusable;
        }
    }
    if certificates.is_empty() { Err(cause) } else { Ok(certificates) }
}

fn extensions<'a>(
    of: Element<'a>,
    namespace: &'a str,
    name: &'a str,
) -> impl Iterator<Item = Element<'a>> {
    of.each(METADATA, "Extensions").flat_map(move |all| all.each(namespace, name))
}

fn scopes<'a>(entity: Element<'a>, role: Element<'a>) -> Result<Vec<Scope>> {
    let listed: Vec<_> =
        [entity, role].into_iter().flat_map(|of| extensions(of, SHIBBOLETH, "Scope")).collect();
    if listed.len() > SCOPES {
        return Err(Invalid(format!("it has more than {SCOPES} scopes")));
    }
    let read = |scope: Element<'_>| {
        Scope::new(scope.value()?, matches!(scope.attribute("regexp"), Some("true" | "1")))
    };
    listed.into_iter().map(read).collect()
}

/// The provider's own name, or else its organisation's; in English, like our pages, if there is one.
fn display_name<'a>(entity: Element<'a>, role: Element<'a>) -> Option<String> {
    let mut names: Vec<_> = extensions(role, USER_INTERFACE, "UIInfo")
        .flat_map(|info| info.each(USER_INTERFACE, "DisplayName"))
        .collect();
    if names.is_empty() {
        let organisations = entity.each(METADATA, "Organization");
        names.extend(organisations.flat_map(|own| own.each(METADATA, "OrganizationDisplayName")));
    }
    names.sort_by_key(|name| {
        let language = name.tree.get_attribute(name.node, "lang").unwrap_or("");
        language.split('-').next() != Some("en")
    });
    names.into_iter().filter_map(|name| name.value::<String>().ok()).find(|name| !name.is_empty())
}
