//! Where a catalog's files are read: on the disk, or among those that a cluster keeps.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use super::history::{Kept, name_in};
use crate::files::{FileError, Result, text};
use crate::model::Shared;
use crate::rating::Deck;

/// Files and decks, by their digests.
pub(crate) type Pieces = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Copy, Default)]
pub(crate) enum Source<'a> {
    #[default]
    Disk,
    /// They are read as if they were in this folder.
    Cluster(&'a Path, &'a Kept, &'a Pieces),
}

impl Source<'_> {
    pub(super) fn read(self, path: &Path) -> Result<Vec<u8>> {
        let Self::Cluster(folder, kept, pieces) = self else { return text::read_bytes(path) };
        let found = kept.files.get(&name_in(folder, path)).and_then(|own| pieces.get(own));
        found.cloned().ok_or_else(|| FileError::new(path, "is not in the cluster's catalog"))
    }

    /// In the order of their names. Editors keep hidden copies beside a file, which are left out.
    pub(super) fn list(self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let mut paths: Vec<_> = match self {
            Self::Disk => {
                std::fs::read_dir(folder)?.map(|own| Ok(own?.path())).collect::<io::Result<_>>()?
            }
            Self::Cluster(catalog, kept, _) => {
                let all = kept.files.keys().map(|name| catalog.join(name));
                all.filter(|path| path.parent() == Some(folder)).collect()
            }
        };
        paths.retain(|own| {
            own.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b"."))
        });
        paths.sort();
        Ok(paths)
    }

    /// The deck of a tariff or a band in the cluster, with the rates that it has taken over.
    pub(super) fn deck(self, user: &str) -> Option<Shared<Deck>> {
        let Self::Cluster(_, kept, pieces) = self else { return None };
        minicbor::decode(pieces.get(kept.decks.get(user)?)?).ok()
    }
}
