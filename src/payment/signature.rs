//! XML signatures in the one shape that SAML asks for. The cryptography and the canonicalisation
//! are bergshamra's; what is here keeps every other shape away from it.

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bergshamra_dsig::DsigContext;
use bergshamra_dsig::verify::{VerifyResult, verify_all_document};
use bergshamra_keys::{Key, KeysManager, loader};
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use uppsala::Document;

use super::xml::{self, Element, Result, escape};
use crate::model::Invalid;

pub(super) const DSIG: &str = "http://www.w3.org/2000/09/xmldsig#";
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const ENVELOPED: &str = "http://www.w3.org/2000/09/xmldsig#enveloped-signature";
const MORE: &str = "http://www.w3.org/2001/04/xmldsig-more#";
const METHODS: [&str; 6] =
    ["rsa-sha256", "rsa-sha384", "rsa-sha512", "ecdsa-sha256", "ecdsa-sha384", "ecdsa-sha512"];
const DIGESTS: [&str; 3] = [
    "http://www.w3.org/2001/04/xmlenc#sha256",
    "http://www.w3.org/2001/04/xmldsig-more#sha384",
    "http://www.w3.org/2001/04/xmlenc#sha512",
];

fn context(keys: impl IntoIterator<Item = Key>) -> DsigContext {
    let mut manager = KeysManager::new();
    manager.add_keys(keys);
    DsigContext::new(manager)
}

/// Refuses a document unless it has this many signatures, each over its parent and nothing else.
pub(super) fn check_all(tree: &Document<'_>, expected: usize) -> Result<()> {
    let signatures: Vec<_> = xml::root(tree)?.all(DSIG, "Signature").collect();
    if signatures.len() != expected {
        return Err(Invalid(format!(
            "the document has {} signatures, and needs {expected}",
            signatures.len()
        )));
    }
    signatures.into_iter().try_for_each(check_shape)
}

/// As [`check_all`], but a KeyInfo may also spell out a key, as identity providers do. That key is
/// never used.
pub(super) fn check_all_but_key_values(tree: &Document<'_>, expected: usize) -> Result<()> {
    let mut plain = tree.clone();
    for info in xml::root(tree)?.all(DSIG, "KeyInfo") {
        for value in info.each(DSIG, "KeyValue") {
            if value.all(DSIG, "Signature").next().is_none() {
                plain.detach(value.node);
            }
        }
    }
    check_all(&plain, expected)
}

fn check_shape(signature: Element<'_>) -> Result<()> {
    let refuse = |cause: &str| Err(Invalid(format!("the signature is refused: {cause}")));
    let info = signature.one(DSIG, "SignedInfo")?;
    let reference = info.one(DSIG, "Reference")?;
    let algorithm = |of: Element<'_>, name| of.one(DSIG, name)?.needs::<String>("Algorithm");
    let parent = signature.tree.parent(signature.node).map(|node| Element { node, ..signature });
    let id = parent
        .and_then(|parent| parent.attribute("ID"))
        .filter(|id| id.chars().all(|letter| letter.is_alphanumeric() || "_-.".contains(letter)));
    let transforms: Vec<_> = reference
        .one(DSIG, "Transforms")?
        .children()
        .map(|step| step.attribute("Algorithm"))
        .collect();

    signature.one(DSIG, "SignatureValue")?.value::<String>()?;
    let key = signature.optional(DSIG, "KeyInfo")?;
    let is_plain = |part: Element<'_>| part.children().next().is_none();
    let names_key = |part: Element<'_>| {
        (part.is(DSIG, "KeyName") && is_plain(part))
            || (part.is(DSIG, "X509Data")
                && part.children().all(|data| data.children().all(is_plain)))
    };
    if signature.children().count() != 2 + usize::from(key.is_some())
        || key.is_some_and(|key| !key.children().all(names_key))
    {
        refuse("it may carry nothing but a KeyInfo with a name or a certificate")
    } else if id.is_none() || reference.attribute("URI").and_then(|uri| uri.strip_prefix('#')) != id
    {
        refuse("it must refer to the ID of the element that it stands in")
    } else if transforms != [Some(ENVELOPED), Some(EXCLUSIVE)]
        || algorithm(info, "CanonicalizationMethod")? != EXCLUSIVE
    {
        refuse("it must be enveloped, with exclusive canonicalisation")
    } else if !algorithm(info, "SignatureMethod")?
        .strip_prefix(MORE)
        .is_some_and(|method| METHODS.contains(&method))
        || !DIGESTS.contains(&&*algorithm(reference, "DigestMethod")?)
    {
        refuse("it must use RSA or ECDSA with SHA-256, SHA-384 or SHA-512")
    } else {
        Ok(())
    }
}

/// Whose signatures are believed. A certificate only carries a key: its dates and its issuer are
/// not looked at, as is usual in SAML.
#[derive(Clone, Default)]
pub(crate) struct Certificates(Vec<(Vec<u8>, Key)>);

impl Certificates {
    pub(crate) fn from_pem(pem: &str) -> Result<Self> {
        let mut all = Self::default();
        for der in CertificateDer::pem_slice_iter(pem.as_bytes()) {
            all.add(
                der.map_err(|error| Invalid(format!("the certificate is not PEM: {error}")))?
                    .to_vec(),
            )?;
        }
        if all.0.is_empty() {
            Err(Invalid("there is no certificate in PEM".into()))
        } else {
            Ok(all)
        }
    }

    pub(super) fn add(&mut self, der: Vec<u8>) -> Result<()> {
        let key = loader::load_x509_cert_der(&der)
            .map_err(|error| Invalid(format!("the certificate cannot be used: {error}")))?;
        self.0.push((der, key));
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn to_pem(&self) -> String {
        let pem = |der| {
            format!(
                "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
                BASE64_STANDARD.encode(der)
            )
        };
        self.0.iter().map(|(der, _)| pem(der)).collect()
    }

    pub(crate) fn extend(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    /// As [`Self::verify`], whichever certificate the signature shows: metadata stands for a key,
    /// and its owner may have renewed the certificate since.
    pub(super) fn verify_by_key(&self, signed: Element<'_>, whose: &str) -> Result<()> {
        let shown = signed.one(DSIG, "Signature")?.all(DSIG, "X509Certificate").next();
        let shown = shown.map(certificate).transpose()?.unwrap_or_default();
        Self(self.0.iter().map(|(_, key)| (shown.clone(), key.clone())).collect())
            .verify(signed, whose)
    }

    /// Whether one of these has signed that very element. [`check_all`] must have passed.
    pub(super) fn verify(&self, signed: Element<'_>, whose: &str) -> Result<()> {
        let signature = signed.one(DSIG, "Signature")?;
        let shown = signature.all(DSIG, "X509Certificate").next().map(certificate).transpose()?;
        let keys = self.0.iter().filter(|(der, _)| shown.as_ref().is_none_or(|shown| shown == der));
        let results = verify_all_document(&context(keys.map(|(_, key)| key.clone())), signed.tree);
        let covers = |result: &VerifyResult| {
            matches!(result, VerifyResult::Valid { signature_node, references, .. }
                if *signature_node == signature.node && references.iter().map(|reference| reference.resolved_node).eq([Some(signed.node)]))
        };
        match results.is_ok_and(|results| results.iter().any(covers)) {
            true => Ok(()),
            false => Err(Invalid(format!(
                "the {whose}'s signature does not verify with any certificate that is known for it"
            ))),
        }
    }
}

pub(super) fn base64(text: &str) -> Result<Vec<u8>> {
    BASE64_STANDARD
        .decode(text.split_ascii_whitespace().collect::<String>())
        .map_err(|error| Invalid(format!("what should be base64 is not: {error}")))
}

pub(super) fn certificate(element: Element<'_>) -> Result<Vec<u8>> {
    base64(&element.value::<String>()?)
}

pub(crate) struct Signer {
    key: Key,
    certificate: Option<Vec<u8>>,
}

impl Signer {
    pub(crate) fn from_pem(pem: &[u8]) -> Result<Self> {
        let key = loader::load_pem_auto(pem, None).ok().filter(|key| key.data.has_private_key());
        let key = key.ok_or_else(|| Invalid("it is not an RSA or EC private key in PKCS #8 without a password; `openssl pkey` converts one".into()))?;
        Ok(Self { key, certificate: None })
    }

    /// Names the first of the certificates in its signatures, if that is the key's.
    pub(crate) fn showing(self, certificates: &Certificates) -> Result<Self> {
        let own =
            certificates.0.first().filter(|(_, key)| key.to_spki_der() == self.key.to_spki_der());
        let (der, _) =
            own.ok_or_else(|| Invalid("the key does not belong to the certificate".into()))?;
        Ok(Self { certificate: Some(der.clone()), ..self })
    }

    /// Signs the element with that `id` which `write` makes around the signature that it is given.
    pub(super) fn sign(&self, write: impl FnOnce(&str) -> String, id: &str) -> Result<String> {
        let method =
            if self.key.algorithm_name().starts_with("RSA") { METHODS[0] } else { METHODS[3] };
        let key_info = self.certificate.iter().map(|der| {
            format!("<ds:KeyInfo><ds:X509Data><ds:X509Certificate>{}</ds:X509Certificate></ds:X509Data></ds:KeyInfo>", BASE64_STANDARD.encode(der))
        });
        let template = format!(
            "<ds:Signature xmlns:ds=\"{DSIG}\"><ds:SignedInfo><ds:CanonicalizationMethod Algorithm=\"{EXCLUSIVE}\"/>\
             <ds:SignatureMethod Algorithm=\"{MORE}{method}\"/><ds:Reference URI=\"#{}\"><ds:Transforms>\
             <ds:Transform Algorithm=\"{ENVELOPED}\"/><ds:Transform Algorithm=\"{EXCLUSIVE}\"/></ds:Transforms>\
             <ds:DigestMethod Algorithm=\"{}\"/><ds:DigestValue></ds:DigestValue></ds:Reference></ds:SignedInfo>\
             <ds:SignatureValue></ds:SignatureValue>{}</ds:Signature>",
            escape(id),
            DIGESTS[0],
            key_info.collect::<String>()
        );
        bergshamra_dsig::sign::sign_owned(&context([self.key.clone()]), write(&template))
            .map_err(|error| Invalid(format!("cannot sign: {error}")))
    }
}
