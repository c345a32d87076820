//! The configuration's `[payment]` and `[sign_in]`.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::files::{Lapse, Result, TomlFile, WebAddress};
use crate::model::{AnyOf, Pattern};

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Payment {
    pub(crate) key_file: PathBuf,
    pub(crate) certificate_file: PathBuf,
    /// Of keys that signed assertions which may still be about.
    #[serde(default)]
    pub(crate) retired_certificate_files: Vec<PathBuf>,
    max_lifetime: Option<Lapse>,
    call_grace: Option<Lapse>,
}

impl Payment {
    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.key_file, &mut self.certificate_file]
            .into_iter()
            .chain(&mut self.retired_certificate_files)
    }

    pub(crate) fn max_lifetime(&self) -> Duration {
        self.max_lifetime.as_ref().map_or(Duration::from_secs(86_400), |lapse| lapse.0)
    }

    pub(crate) fn call_grace(&self) -> Duration {
        self.call_grace.as_ref().map_or(Duration::from_secs(120), |lapse| lapse.0)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SignIn {
    pub(crate) url: Spanned<WebAddress>,
    pub(crate) provider: Vec<IdentityProvider>,
    attribute: Option<String>,
    #[serde(default)]
    pub(crate) create_accounts: bool,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct IdentityProvider {
    pub(crate) metadata_file: PathBuf,
    #[serde(default)]
    pub(crate) users: AnyOf<Pattern>,
}

impl SignIn {
    pub(super) fn check(&mut self, file: &TomlFile) -> Result<()> {
        self.provider
            .iter_mut()
            .for_each(|provider| provider.metadata_file = file.beside(&provider.metadata_file));
        if self.provider.is_empty()
            || (self.provider.len() > 1
                && self.provider.iter().any(|provider| provider.users.0.is_empty()))
        {
            return Err(file.error(&self.url, "it needs a [[sign_in.provider]]; of several, each needs users, like [\"*@b.example\"]"));
        }
        Ok(())
    }

    /// eduPersonPrincipalName, unless it is set.
    pub(crate) fn attribute(&self) -> &str {
        self.attribute.as_deref().unwrap_or("urn:oid:1.3.6.1.4.1.5923.1.1.1.6")
    }
}
