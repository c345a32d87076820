//! The configuration's `[discovery]`.

use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::secret::secret;
use crate::files::{Address, HostName, Network, RemoteAddress, Result, TomlFile};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Discovery {
    pub(crate) listen: Option<Address>,
    pub(crate) trusted: Vec<Network>,
    pub(crate) user: Vec<User>,
    /// The services whose tariffs are published.
    pub(crate) publish: Vec<String>,
    pub(crate) route: Option<String>,
    pub(crate) directory: Vec<Directory>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct User {
    pub(crate) name: HostName,
    password_file: PathBuf,
}

/// Another server's.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Directory {
    pub(crate) address: Spanned<RemoteAddress>,
    user: Option<HostName>,
    password_file: Option<PathBuf>,
    pub(crate) filter: Option<String>,
    pub(crate) subscribe: Option<bool>,
    #[serde(default)]
    pub(crate) publish: bool,
}

impl Discovery {
    pub(super) fn check(&mut self, file: &TomlFile) -> Result<()> {
        self.user.iter_mut().for_each(|user| user.password_file = file.beside(&user.password_file));
        self.directory
            .iter_mut()
            .try_for_each(|directory| directory.check(file, !self.publish.is_empty()))
    }
}

impl User {
    pub(crate) fn password(&self) -> Result<String> {
        secret(&self.password_file)
    }
}

impl Directory {
    pub(super) fn check(&mut self, file: &TomlFile, can_publish: bool) -> Result<()> {
        self.password_file = self.password_file.take().map(|path| file.beside(&path));
        if self.user.is_some() != self.password_file.is_some() {
            return Err(file.error(
                &self.address,
                "a directory needs both user and password_file, or neither",
            ));
        }
        if self.publish && !can_publish {
            return Err(file.error(
                &self.address,
                "there is nothing to publish; a server names its services in discovery.publish",
            ));
        }
        Ok(())
    }

    pub(crate) fn login(&self) -> Result<Option<(String, String)>> {
        self.user
            .clone()
            .zip(self.password_file.as_deref())
            .map(|(user, file)| Ok((user.0, secret(file)?)))
            .transpose()
    }
}
