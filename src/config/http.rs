//! The configuration's `[http]` and `[webhook]`.

use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde::Deserialize;

use super::secret::secret;
use crate::files::{Address, FileError, Result, WebAddress};
use crate::model::Amount;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Http {
    pub(crate) listen: Address,
    pub(super) token_file: PathBuf,
    pub(crate) tls: Option<HttpTls>,
}

/// A second address, where the same routes are served by TLS.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct HttpTls {
    pub(crate) listen: Address,
    pub(crate) certificate_file: PathBuf,
    pub(crate) key_file: PathBuf,
}

impl Http {
    pub(crate) fn token(&self) -> Result<String> {
        secret(&self.token_file)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Webhook {
    pub(crate) url: WebAddress,
    pub(super) secret_file: PathBuf,
    #[serde(default)]
    pub(crate) thresholds: Vec<Amount>,
}

impl Webhook {
    /// The key for signatures: the secret, or what it encodes if it starts with `whsec_`.
    pub(crate) fn key(&self) -> Result<Vec<u8>> {
        let secret = secret(&self.secret_file)?;
        let Some(encoded) = secret.strip_prefix("whsec_") else { return Ok(secret.into()) };
        BASE64_STANDARD
            .decode(encoded)
            .map_err(|_| FileError::new(&self.secret_file, "what follows whsec_ is not base64"))
    }
}
