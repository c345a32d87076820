//! A catalog's files as a cluster keeps them, and how a node's folder follows those.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Component, Path, PathBuf};

use super::folder::toml_files;
use super::history::{Contents, Edits, History, Kept, digest, is_read_anyway, write};
use super::shelf::changes_to;
use crate::files::{FileError, Result, text};
use crate::model::Time;

/// Files and decks, by their digests.
pub(crate) type Pieces = BTreeMap<String, Vec<u8>>;

impl Kept {
    /// The digests of its files and decks.
    pub(crate) fn pieces(&self) -> BTreeSet<&String> {
        self.files.values().chain(self.decks.values()).collect()
    }

    /// The same for catalogs with the same files.
    pub(crate) fn mark(&self) -> String {
        digest(format!("{:?}", self.files).as_bytes())
    }
}

impl History<'_> {
    /// What other nodes need to load the same catalog.
    pub(crate) fn pack(&self, catalog: &Contents<'_>) -> Result<(Kept, Pieces)> {
        let (mut pieces, mut decks) = (Pieces::new(), BTreeMap::new());
        for (path, wanted) in catalog.files {
            let bytes = Some(text::read_bytes(path)?).filter(|own| digest(own) == *wanted);
            let changed = || FileError::new(path, "has changed since it was read");
            pieces.insert(wanted.clone(), bytes.ok_or_else(changed)?);
        }
        for (uses, deck) in &catalog.decks {
            let bytes = minicbor::to_vec(deck).expect("writing to memory cannot fail");
            let name = digest(&bytes);
            decks.extend(uses.iter().map(|user| (user.clone(), name.clone())));
            pieces.insert(name, bytes);
        }
        let (files, time, changes) = (self.names(catalog), Time::default(), Vec::new());
        Ok((Kept { number: 0, previous: None, time, changes, files, decks }, pieces))
    }

    pub(crate) fn is_of(&self, catalog: &Contents<'_>, kept: &Kept) -> bool {
        self.names(catalog) == kept.files
    }

    /// Whether each file in which a catalog differs from `shared` is new: it has never been in force here.
    pub(crate) fn has_only_edits(&self, catalog: &Contents<'_>, shared: &Kept) -> bool {
        let (all, names) = (self.list(), self.names(catalog));
        let mut differing = names.iter().filter(|(name, own)| shared.files.get(*name) != Some(own));
        !all.is_empty()
            && differing.all(|(name, own)| all.iter().all(|old| old.files.get(name) != Some(own)))
    }

    /// Has the decks of `shared` at hand, whose rates a catalog may take over.
    pub(crate) fn take_decks(&self, shared: &Kept, pieces: &Pieces) -> Result<()> {
        for name in shared.decks.values().filter(|own| !self.piece(own).exists()) {
            let failed =
                |error| FileError::new(&self.piece(name), format!("cannot be written: {error}"));
            pieces
                .get(name)
                .map_or(Ok(()), |bytes| write(&self.piece(name), bytes))
                .map_err(failed)?;
        }
        Ok(())
    }

    /// What turns this node's files into those of `shared`. A file that somebody has changed to
    /// what was never in force here is left as it is, to be loaded. A node that has never had a
    /// catalog has no such files. Nothing outside the catalog's folder is written.
    pub(crate) fn edits_to_follow(&self, shared: &Kept, pieces: &Pieces) -> Edits {
        let (all, mut edits) = (self.list(), Edits::new());
        let had = |name: &PathBuf| all.last().and_then(|last| last.files.get(name));
        let is_edited = |name: &PathBuf, found: &Option<String>| match found {
            Some(found) => {
                !all.is_empty() && all.iter().all(|own| own.files.get(name) != Some(found))
            }
            None => had(name).is_some() && had(name) == shared.files.get(name),
        };
        let beside = shared.files.keys().flat_map(|name| changes_to(&self.catalog.join(name)));
        let present = toml_files(self.catalog).into_iter().flatten().chain(beside);
        let present =
            present.filter_map(|own| own.strip_prefix(self.catalog).map(Path::to_owned).ok());
        let names: BTreeSet<_> =
            present.filter(|own| is_read_anyway(own)).chain(shared.files.keys().cloned()).collect();
        for name in names {
            let (path, wanted) = (self.catalog.join(&name), shared.files.get(&name));
            let found = fs::read(&path).ok().map(|own| digest(&own));
            let is_inside = name
                .components()
                .all(|own| matches!(own, Component::Normal(_) | Component::CurDir));
            if is_inside && found.as_ref() != wanted && !is_edited(&name, &found) {
                edits.push((path, wanted.and_then(|own| pieces.get(own)).cloned()));
            }
        }
        edits
    }
}
