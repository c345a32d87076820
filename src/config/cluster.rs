//! The `[cluster]` section.

use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::secret::secret;
use crate::files::{Address, RemoteAddress, Result, TomlFile};

const USUAL_PARTITIONS: u8 = 16;
const MOST_PARTITIONS: u8 = 128;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Cluster {
    pub(crate) postgres: Spanned<Vec<String>>,
    pub(crate) listen: Spanned<Address>,
    /// Where the other nodes reach this one, if not at `listen`.
    pub(crate) advertise: Option<RemoteAddress>,
    token_file: PathBuf,
    /// Who has signed the certificates of the PostgreSQL servers.
    pub(crate) ca_file: Option<PathBuf>,
    /// If it is not set, a cluster keeps what it was made with.
    pub(crate) partitions: Option<u8>,
}

impl Cluster {
    pub(super) fn check(&mut self, file: &TomlFile) -> Result<()> {
        self.token_file = file.beside(&self.token_file);
        self.ca_file = self.ca_file.take().map(|path| file.beside(&path));
        if self.listen.get_ref().0.ip().is_unspecified() && self.advertise.is_none() {
            return Err(file.error(&self.listen, "the other nodes cannot dial this address; name one of this machine, or add advertise"));
        }
        let partitions = self.partitions();
        let cause: String = match self.postgres.get_ref().len() {
            0 => {
                "postgres needs a URL, like [\"postgres://tariffa@127.0.0.1:5432/tariffa\"]".into()
            }
            shards if shards > partitions.into() || partitions > MOST_PARTITIONS => {
                format!(
                    "partitions must be from {shards}, the number of shards, to {MOST_PARTITIONS}"
                )
            }
            _ => return Ok(()),
        };
        Err(file.error(&self.postgres, cause))
    }

    pub(crate) fn partitions(&self) -> u8 {
        self.partitions.unwrap_or(USUAL_PARTITIONS)
    }

    pub(crate) fn token(&self) -> Result<String> {
        secret(&self.token_file)
    }
}
