//! A catalog's files as a cluster keeps them, and how a node's folder follows those.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use super::folder::toml_files;
use super::history::{Contents, Edits, History, Kept, Step, digest, is_read_anyway, write};
use super::shelf::changes_to;
use super::source::{Pieces, Source};
use crate::files::{FileError, Result, text};

fn is_inside(name: &Path) -> bool {
    name.components().all(|own| matches!(own, Component::Normal(_) | Component::CurDir))
}

impl Kept {
    /// The digests of its files and decks.
    pub(crate) fn pieces(&self) -> BTreeSet<&String> {
        self.files.values().chain(self.decks.values()).collect()
    }
}

impl History<'_> {
    /// What other nodes need to load the same catalog.
    pub(crate) fn pack(&self, catalog: &Contents<'_>, step: &Step) -> Result<(Kept, Pieces)> {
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
        let (time, before, changes) = (step.time, step.before.clone(), step.changes.clone());
        let files = self.names(catalog);
        Ok((Kept { number: 0, previous: None, before, time, changes, files, decks }, pieces))
    }

    /// A file outside the catalog's folder that is not as `shared` has it.
    pub(crate) fn differing_outside(
        &self,
        catalog: &Contents<'_>,
        shared: &Kept,
    ) -> Option<PathBuf> {
        let differs = |(name, own): &(PathBuf, String)| {
            !is_inside(name) && shared.files.get(name).is_some_and(|other| other != own)
        };
        self.names(catalog).into_iter().find(differs).map(|(name, _)| name)
    }

    /// Keeps the cluster's catalog, whatever this node's files are.
    pub(crate) fn keep_shared(
        &self,
        catalog: &Contents<'_>,
        shared: &Kept,
        pieces: &Pieces,
    ) -> io::Result<()> {
        for (name, bytes) in pieces.iter().filter(|(own, _)| !self.piece(own).exists()) {
            write(&self.piece(name), bytes)?;
        }
        self.keep(catalog, shared.step())
    }

    /// What turns this node's files into those of `shared`. A file stays, to be loaded, if somebody
    /// has changed it from what the cluster still has to what was never in force here. A node that
    /// has never had a catalog has no such files. Nothing outside the catalog's folder is written.
    pub(crate) fn edits_to_follow(&self, shared: &Kept, pieces: &Pieces) -> Edits {
        let (all, mut edits) = (self.list(), Edits::new());
        let is_edited = |name: &PathBuf, found: Option<&String>| {
            all.last().is_some_and(|last| last.files.get(name) == shared.files.get(name))
                && (found.is_none() || all.iter().all(|own| own.files.get(name) != found))
        };
        let beside =
            shared.files.keys().flat_map(|name| changes_to(Source::Disk, &self.catalog.join(name)));
        let present = toml_files(Source::Disk, self.catalog).into_iter().flatten().chain(beside);
        let present =
            present.filter_map(|own| own.strip_prefix(self.catalog).map(Path::to_owned).ok());
        let names: BTreeSet<_> =
            present.filter(|own| is_read_anyway(own)).chain(shared.files.keys().cloned()).collect();
        for name in names.iter().filter(|own| is_inside(own)) {
            let (path, wanted) = (self.catalog.join(name), shared.files.get(name));
            let found = fs::read(&path).ok().map(|own| digest(&own));
            if found.as_ref() != wanted && !is_edited(name, found.as_ref()) {
                edits.push((path, wanted.and_then(|own| pieces.get(own)).cloned()));
            }
        }
        edits
    }
}
