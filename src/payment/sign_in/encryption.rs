//! XML Encryption as SAML uses it: an element under a key of its own, which RSA-OAEP carries.
//! The cryptography is AWS-LC's.

use aws_lc_rs::aead;
use aws_lc_rs::cipher::{self, DecryptionContext, PaddedBlockDecryptingKey, UnboundCipherKey};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::iv::FixedLength;
use aws_lc_rs::rsa::{self, OaepAlgorithm, OaepPrivateDecryptingKey, PrivateDecryptingKey};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivatePkcs8KeyDer};

use crate::model::{Invalid, limits};
use crate::payment::signature::{self, Certificates, DSIG, Signer};
use crate::payment::xml::{self, Element, Result};

const XENC: &str = "http://www.w3.org/2001/04/xmlenc#";
const XENC_11: &str = "http://www.w3.org/2009/xmlenc11#";
/// Copies of an element's key, one for each recipient. Each costs an operation of our private key.
const ENCRYPTED_KEYS: usize = 4;
/// Whoever could tell a wrong padding from wrong XML or a wrong signature could decrypt CBC by
/// sending changed copies. So all of them get this one answer.
const REFUSED: &str = "what the identity provider has encrypted cannot be accepted; sign in again, \
    and if that fails too, ask the operator";

#[derive(Clone, Copy)]
enum Cipher {
    Gcm(&'static aead::Algorithm),
    Cbc(&'static cipher::Algorithm),
    /// Only because pysaml2 sends nothing else. Our metadata does not offer it.
    TripleDes,
}

impl Cipher {
    fn read(data: Element<'_>) -> Result<Self> {
        let method: String = data.one(XENC, "EncryptionMethod")?.needs("Algorithm")?;
        match (method.strip_prefix(XENC), method.strip_prefix(XENC_11)) {
            (_, Some("aes128-gcm")) => Ok(Self::Gcm(&aead::AES_128_GCM)),
            (_, Some("aes192-gcm")) => Ok(Self::Gcm(&aead::AES_192_GCM)),
            (_, Some("aes256-gcm")) => Ok(Self::Gcm(&aead::AES_256_GCM)),
            (Some("aes128-cbc"), _) => Ok(Self::Cbc(&cipher::AES_128)),
            (Some("aes192-cbc"), _) => Ok(Self::Cbc(&cipher::AES_192)),
            (Some("aes256-cbc"), _) => Ok(Self::Cbc(&cipher::AES_256)),
            (Some("tripledes-cbc"), _) => Ok(Self::TripleDes),
            _ => Err(Invalid("the identity provider must encrypt with AES-GCM or AES-CBC".into())),
        }
    }

    /// `data` begins with the initialisation vector. GCM's tag is at its end.
    fn decrypt(self, key: &[u8], data: &[u8]) -> std::result::Result<Vec<u8>, Unspecified> {
        let vector_bytes = match self {
            Self::Gcm(_) => aead::NONCE_LEN,
            Self::Cbc(_) => cipher::AES_CBC_IV_LEN,
            Self::TripleDes => 8,
        };
        let (vector, text) = data.split_at_checked(vector_bytes).ok_or(Unspecified)?;
        let mut text = text.to_vec();
        let (algorithm, context): (&'static cipher::Algorithm, _) = match self {
            Self::Gcm(algorithm) => {
                let key = aead::LessSafeKey::new(aead::UnboundKey::new(algorithm, key)?);
                let nonce = aead::Nonce::try_assume_unique_for_key(vector)?;
                return Ok(key.open_in_place(nonce, aead::Aad::empty(), &mut text)?.to_vec());
            }
            Self::Cbc(algorithm) => {
                (algorithm, DecryptionContext::Iv128(FixedLength::try_from(vector)?))
            }
            #[allow(deprecated)]
            Self::TripleDes => (
                &cipher::DES_EDE3_FOR_LEGACY_USE_ONLY,
                DecryptionContext::Iv64(FixedLength::try_from(vector)?),
            ),
        };
        let key = PaddedBlockDecryptingKey::cbc_iso10126(UnboundCipherKey::new(algorithm, key)?)?;
        Ok(key.decrypt(&mut text, context)?.to_vec())
    }
}

fn cipher_value(of: Element<'_>) -> Result<Vec<u8>> {
    signature::base64(&of.one(XENC, "CipherData")?.one(XENC, "CipherValue")?.value::<String>()?)
}

struct EncryptedKey {
    algorithm: &'static OaepAlgorithm,
    label: Option<Vec<u8>>,
    value: Vec<u8>,
}

impl EncryptedKey {
    fn read(key: Element<'_>) -> Result<Self> {
        let method = key.one(XENC, "EncryptionMethod")?;
        let transport: String = method.needs("Algorithm")?;
        let is_oaep = transport.strip_prefix(XENC) == Some("rsa-oaep-mgf1p")
            || transport.strip_prefix(XENC_11) == Some("rsa-oaep");
        let digest = short_name(method.optional(DSIG, "DigestMethod")?).unwrap_or("sha1");
        let mask = short_name(method.optional(XENC_11, "MGF")?).unwrap_or("mgf1sha1");
        let algorithm: &'static OaepAlgorithm = match (is_oaep, digest, mask) {
            (true, "sha1", "mgf1sha1") => &rsa::OAEP_SHA1_MGF1SHA1,
            (true, "sha256", "mgf1sha256") => &rsa::OAEP_SHA256_MGF1SHA256,
            (true, "sha384", "mgf1sha384") => &rsa::OAEP_SHA384_MGF1SHA384,
            (true, "sha512", "mgf1sha512") => &rsa::OAEP_SHA512_MGF1SHA512,
            _ => {
                let way = "RSA-OAEP, with the same hash for its digest and its mask";
                return Err(Invalid(format!("the identity provider must send its key by {way}")));
            }
        };
        let label = match method.optional(XENC, "OAEPparams")? {
            Some(label) => Some(signature::base64(&label.value::<String>()?)?),
            None => None,
        };
        Ok(Self { algorithm, label, value: cipher_value(key)? })
    }

    /// They stand in the KeyInfo of the EncryptedData, or beside it. One for somebody else may be
    /// of a kind that we do not know.
    fn all_in(encrypted: Element<'_>) -> Result<Vec<Self>> {
        let listed: Vec<_> = encrypted.all(XENC, "EncryptedKey").collect();
        let Some(first) = listed.first().filter(|_| listed.len() <= ENCRYPTED_KEYS) else {
            let name = encrypted.name();
            return Err(Invalid(format!("<{name}> needs 1 to {ENCRYPTED_KEYS} <EncryptedKey>")));
        };
        let known: Vec<_> = listed.iter().filter_map(|key| Self::read(*key).ok()).collect();
        if known.is_empty() { Self::read(*first).map(|key| vec![key]) } else { Ok(known) }
    }
}

/// The end of an Algorithm, like `sha256`.
fn short_name(method: Option<Element<'_>>) -> Option<&str> {
    method?.attribute("Algorithm")?.rsplit('#').next()
}

/// Our key, for which identity providers encrypt.
pub(crate) struct DecryptionKey {
    key: OaepPrivateDecryptingKey,
    certificate: Vec<u8>,
}

impl DecryptionKey {
    pub(crate) fn from_pem(key: &str, certificate: &str) -> Result<Self> {
        let key = key.trim_start().as_bytes();
        let private = PrivatePkcs8KeyDer::from_pem_slice(key)
            .ok()
            .and_then(|der| PrivateDecryptingKey::from_pkcs8(der.secret_pkcs8_der()).ok())
            .and_then(|private| OaepPrivateDecryptingKey::new(private).ok())
            .ok_or_else(|| Invalid("it is not an RSA private key of 2048 to 8192 bits in PKCS #8 without a password; `openssl pkey` converts one".into()))?;
        // Refuses the certificate of another key.
        Signer::from_pem(key)?.showing(&Certificates::from_pem(certificate)?)?;
        let certificate = CertificateDer::from_pem_slice(certificate.as_bytes())
            .map_err(|error| Invalid(format!("the certificate is not PEM: {error}")))?;
        Ok(Self { key: private, certificate: certificate.to_vec() })
    }

    /// For our metadata, with the algorithms in the order in which we prefer them.
    pub(super) fn descriptor(&self) -> String {
        let ciphers = [
            (XENC_11, "aes256-gcm"),
            (XENC_11, "aes128-gcm"),
            (XENC, "aes256-cbc"),
            (XENC, "aes128-cbc"),
        ]
        .map(|(family, name)| format!("<md:EncryptionMethod Algorithm=\"{family}{name}\"/>"));
        format!(
            "<md:KeyDescriptor xmlns:ds=\"{DSIG}\" use=\"encryption\"><ds:KeyInfo><ds:X509Data>\
             <ds:X509Certificate>{}</ds:X509Certificate></ds:X509Data></ds:KeyInfo>{}\
             <md:EncryptionMethod Algorithm=\"{XENC}rsa-oaep-mgf1p\">\
             <ds:DigestMethod Algorithm=\"{DSIG}sha1\"/></md:EncryptionMethod></md:KeyDescriptor>",
            BASE64_STANDARD.encode(&self.certificate),
            ciphers.concat()
        )
    }

    /// Gives `read` the element that is in an EncryptedAssertion or EncryptedID. All failures that
    /// depend on a secret look alike, those of `read` too; only the log has their cause.
    pub(super) fn open<T>(
        &self,
        encrypted: Element<'_>,
        read: impl FnOnce(Element<'_>) -> Result<T>,
    ) -> Result<T> {
        let data = encrypted.one(XENC, "EncryptedData")?;
        let (cipher, value) = (Cipher::read(data)?, cipher_value(data)?);
        let keys = EncryptedKey::all_in(encrypted)?;
        let opened = self.decrypt(&keys, cipher, &value).and_then(|text| {
            let document = encrypted.with_content(without_declaration(&text));
            let tree = xml::parse(document.as_bytes())?;
            let content: Vec<_> = xml::root(&tree)?.children().collect();
            match content[..] {
                [only] => read(only),
                _ => Err(Invalid("it does not hold one element".into())),
            }
        });
        opened.map_err(|cause| {
            let cause: String = cause.0.chars().take(limits::TEXT_BYTES).collect();
            tracing::warn!(?cause, "an {} is refused", encrypted.name());
            Invalid(REFUSED.into())
        })
    }

    fn decrypt(&self, keys: &[EncryptedKey], cipher: Cipher, value: &[u8]) -> Result<String> {
        let secret = keys.iter().find_map(|key| {
            let mut room = vec![0; self.key.min_output_size()];
            let secret =
                self.key.decrypt(key.algorithm, &key.value, &mut room, key.label.as_deref());
            secret.ok().map(|secret| secret.to_vec())
        });
        let secret = secret.ok_or_else(|| Invalid("it is not for our certificate".into()))?;
        (cipher.decrypt(&secret, value).ok())
            .and_then(|text| String::from_utf8(text).ok())
            .ok_or_else(|| Invalid("it is damaged".into()))
    }
}

/// Some identity providers write the element as a document of its own.
fn without_declaration(text: &str) -> &str {
    let text = text.trim_start_matches('\u{feff}');
    text.strip_prefix("<?xml").and_then(|rest| rest.split_once("?>")).map_or(text, |(_, rest)| rest)
}
