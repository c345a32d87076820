//! Reads and checks the files that operators write: the [`Config`], the [`Catalog`] and lists of
//! accounts. Whatever is wrong with one is a [`FileError`] with its place and its cause.

mod accounts;
mod config;
mod numbers;
mod sheet;
mod tariffs;
mod text;
mod toml_file;

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

pub(crate) use accounts::AccountList;
pub(crate) use config::{Config, LogFormat};
pub(crate) use numbers::DecimalMark;

use self::toml_file::{Ids, TomlFile};
use crate::rating::{Match, PriceList, Service};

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

pub(crate) struct Catalog {
    pub(crate) prices: PriceList,
    /// What is allowed, but unlikely to be meant.
    pub(crate) warnings: Vec<FileError>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CatalogFile {
    #[serde(default)]
    service: Vec<WrittenService>,
    #[serde(default)]
    tariff: Vec<Spanned<tariffs::Written>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenService {
    id: Spanned<String>,
    #[serde(default, rename = "match")]
    when: Match,
    tariff: Spanned<String>,
    provider: Option<String>,
}

impl Catalog {
    /// Reads the `*.toml` files of the catalog folder in name order.
    pub(crate) fn load(config: &Config) -> Result<Self> {
        let mut files = Vec::new();
        for path in toml_files(&config.node.catalog)? {
            let file = TomlFile::read(&path)?;
            files.push((file.parse::<CatalogFile>()?, file));
        }
        let mut catalog = Self { prices: PriceList::default(), warnings: Vec::new() };
        let (mut tariff_ids, mut service_ids) = (Ids::new("tariff"), Ids::new("service"));
        for (written, file) in &files {
            for tariff in &written.tariff {
                tariff_ids.add(file, &tariff.get_ref().id)?;
                catalog.prices.tariffs.push(tariffs::build(file, tariff)?);
            }
        }
        for (written, file) in &files {
            for service in &written.service {
                service_ids.add(file, &service.id)?;
                let hides = |earlier: &&Service| {
                    earlier.when == Match::default() || earlier.when == service.when
                };
                if let Some(earlier) = catalog.prices.services.iter().find(hides) {
                    let cause = format!(
                        "the service {:?} is never chosen, since {:?} comes first and fits all that it does",
                        service.id.get_ref(),
                        earlier.id
                    );
                    catalog.warnings.push(file.error(&service.id, cause));
                }
                catalog.prices.services.push(Service {
                    id: service.id.get_ref().clone(),
                    provider: service
                        .provider
                        .clone()
                        .unwrap_or_else(|| config.node.realm.0.clone()),
                    when: service.when.clone(),
                    tariff: tariff_ids.find(file, &service.tariff)?,
                });
            }
        }
        if catalog.prices.services.is_empty() {
            catalog.warnings.push(FileError::new(
                &config.node.catalog,
                "there is no [[service]], so every request is refused",
            ));
        }
        Ok(catalog)
    }
}

fn toml_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = std::fs::read_dir(folder)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<_> = entries.map_err(|error| {
        FileError::new(folder, format!("cannot read the catalog folder: {error}"))
    })?;
    // Editors keep hidden copies beside the file that is open.
    paths.retain(|path: &PathBuf| {
        path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
            && path.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b"."))
    });
    paths.sort();
    if paths.is_empty() {
        return Err(FileError::new(folder, "the catalog folder has no *.toml file"));
    }
    Ok(paths)
}
