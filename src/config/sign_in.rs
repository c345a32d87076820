//! The configuration's `[sign_in]`.

use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use crate::files::{Result, TomlFile, WebAddress};
use crate::model::{AnyOf, Pattern};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SignIn {
    pub(crate) url: Spanned<WebAddress>,
    pub(crate) provider: Vec<IdentityProvider>,
    attribute: Option<String>,
    #[serde(default)]
    pub(crate) create_accounts: bool,
    /// For which identity providers encrypt.
    pub(crate) key_file: Option<PathBuf>,
    pub(crate) certificate_file: Option<PathBuf>,
}

/// One, or all of a federation.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct IdentityProvider {
    pub(crate) metadata_file: PathBuf,
    #[serde(default)]
    pub(crate) users: AnyOf<Pattern>,
}

impl SignIn {
    pub(super) fn check(&mut self, file: &TomlFile) -> Result<()> {
        let metadata = self.provider.iter_mut().map(|provider| &mut provider.metadata_file);
        for path in metadata.chain(&mut self.key_file).chain(&mut self.certificate_file) {
            *path = file.beside(path);
        }
        if self.provider.is_empty() {
            return Err(file.error(&self.url, "it needs a [[sign_in.provider]]"));
        }
        if self.key_file.is_some() != self.certificate_file.is_some() {
            let cause = "[sign_in] needs both key_file and certificate_file, or neither";
            return Err(file.error(&self.url, cause));
        }
        Ok(())
    }

    /// eduPersonPrincipalName, unless it is set.
    pub(crate) fn attribute(&self) -> &str {
        self.attribute.as_deref().unwrap_or("urn:oid:1.3.6.1.4.1.5923.1.1.1.6")
    }
}
