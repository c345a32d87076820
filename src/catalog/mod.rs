//! Reads and checks the files that operators write: the [`Config`], the [`Catalog`] and lists of
//! accounts. Whatever is wrong with one is a [`FileError`] with its place and its cause.

mod accounts;
mod cluster;
mod composites;
mod config;
mod dates;
mod deck;
mod description;
mod discovery;
mod enquiry;
mod federation;
mod folder;
mod function;
mod gateway;
mod invoice;
mod numbers;
mod offers;
mod payment;
mod revision;
mod services;
mod sheet;
mod stm;
mod sucl;
mod tariffs;
mod terms;
mod text;
mod toml_file;
mod values;
mod xml;

use std::fmt;
use std::path::{Path, PathBuf};

pub(crate) use accounts::AccountList;
pub(crate) use cluster::Cluster;
pub(crate) use config::{Config, Log, LogFormat, TlsFiles};
pub(crate) use description::{Offer, describe};
pub(crate) use discovery::Directory;
pub(crate) use enquiry::{Enquiry, Priced};
pub(crate) use folder::Catalog;
pub(crate) use gateway::GatewayConfig;
pub(crate) use invoice::InvoiceRow;
pub(crate) use numbers::DecimalMark;
pub(crate) use revision::{Revision, replace_file};
pub(crate) use stm::parse_tariff_map;
pub(crate) use sucl::{parse_usage_limits, write_usage_limits};
pub(crate) use text::{read as read_text, read_bytes};

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) struct FileError {
    file: PathBuf,
    line: Option<usize>,
    cause: String,
}

pub(crate) type Result<T> = std::result::Result<T, FileError>;

impl FileError {
    fn new(file: &Path, cause: impl fmt::Display) -> Self {
        Self { file: file.into(), line: None, cause: cause.to_string() }
    }

    /// Another cause at the same place.
    pub(crate) fn because(&self, cause: impl fmt::Display) -> Self {
        Self { cause: cause.to_string(), ..self.clone() }
    }

    pub(crate) fn at(file: &Path, line: usize, cause: impl fmt::Display) -> Self {
        Self { line: Some(line), ..Self::new(file, cause) }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}, line {line}: {}", self.file.display(), self.cause),
            None => write!(f, "{}: {}", self.file.display(), self.cause),
        }
    }
}
