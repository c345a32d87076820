//! The catalogs that have been in force, in a hidden folder beside their files.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use crate::config::Config;
use crate::files::{FileError, Result, text};
use crate::model::{Shared, Time};
use crate::rating::Deck;

const KEPT: usize = 20;

/// Files to write, and with `None` to delete.
pub(crate) type Edits = Vec<(PathBuf, Option<Vec<u8>>)>;

/// What is kept of a catalog.
pub(crate) struct Contents<'a> {
    /// With their digests.
    pub(super) files: &'a BTreeMap<PathBuf, String>,
    /// With the tariffs and bands that have them.
    pub(super) decks: Vec<(Vec<String>, &'a Deck)>,
}

pub(crate) struct History<'a> {
    pub(super) catalog: &'a Path,
    folder: PathBuf,
}

/// One catalog. Its pieces are stored once, under their digests.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Kept {
    pub(crate) number: u64,
    /// The one that a step back from it leads to.
    pub(crate) previous: Option<u64>,
    /// The same by its id, which all nodes of a cluster share, even if this one lacks it.
    pub(super) before: Option<String>,
    pub(crate) time: Time,
    /// How it differed from the one before.
    pub(crate) changes: Vec<String>,
    pub(super) files: BTreeMap<PathBuf, String>,
    /// For each tariff or band: its deck as it was in force, with the rates that it had taken over.
    pub(super) decks: BTreeMap<String, String>,
}

/// How a catalog has come into force.
pub(crate) struct Step {
    pub(super) time: Time,
    pub(super) before: Option<String>,
    pub(super) changes: Vec<String>,
    /// It counts even if the latest that is kept has the same files.
    is_forced: bool,
}

impl Kept {
    /// The same for catalogs with the same files.
    pub(crate) fn mark(&self) -> String {
        digest(format!("{:?}", self.files).as_bytes())
    }

    fn id(&self) -> String {
        format!("{}-{}", self.time.micros(), self.mark())
    }

    /// For another node to take the same.
    pub(crate) fn step(&self) -> Step {
        let Self { time, before, changes, .. } = self.clone();
        Step { time, before, changes, is_forced: true }
    }
}

/// The name under which a file of the catalog in `folder` is kept.
pub(super) fn name_in(folder: &Path, path: &Path) -> PathBuf {
    match path.strip_prefix(folder) {
        Ok(name) => name.into(),
        Err(_) => std::path::absolute(path).unwrap_or(path.into()),
    }
}

pub(super) fn digest(bytes: &[u8]) -> String {
    format!("{:032x}", xxh3_128(bytes))
}

/// Whether a catalog has such a file just because it is there.
pub(super) fn is_read_anyway(name: &Path) -> bool {
    name.extension().is_some_and(|own| own.eq_ignore_ascii_case("toml"))
        || name.parent().and_then(Path::extension).is_some_and(|own| own == "changes")
}

/// Replaces a file all at once, and keeps its permissions.
pub(super) fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let beside = std::path::absolute(path)?.with_file_name(format!(".new-{:x}", fastrand::u64(..)));
    let folder = beside.parent().unwrap_or(&beside);
    fs::create_dir_all(folder)?;
    let written = File::create_new(&beside).and_then(|mut file| {
        fs::metadata(path).iter().try_for_each(|old| file.set_permissions(old.permissions()))?;
        file.write_all(bytes).and_then(|()| file.sync_all())
    });
    written
        .and_then(|()| fs::rename(&beside, path))
        .inspect_err(|_| _ = fs::remove_file(&beside))?;
    File::open(folder)?.sync_all()
}

/// Makes all of the edits or none, and gives those that undo them.
pub(crate) fn edit(edits: Edits) -> Result<Edits> {
    let apply = |path: &Path, bytes: &Option<Vec<u8>>| match bytes {
        Some(bytes) => write(path, bytes),
        None => fs::remove_file(path),
    };
    let mut undo = Edits::new();
    for (path, bytes) in edits {
        let old = fs::read(&path).ok();
        if old == bytes {
            continue;
        } else if let Err(error) = apply(&path, &bytes) {
            undo.iter().for_each(|(path, old)| _ = apply(path, old));
            return Err(FileError::new(&path, format!("cannot be written: {error}")));
        }
        undo.push((path, old));
    }
    Ok(undo)
}

impl<'a> History<'a> {
    pub(crate) fn of(config: &'a Config) -> Self {
        Self { catalog: &config.node.catalog, folder: config.node.catalog.join(".history") }
    }

    pub(super) fn piece(&self, digest: &str) -> PathBuf {
        self.folder.join("pieces").join(digest.replace(|own: char| !own.is_ascii_hexdigit(), ""))
    }

    fn read(&self, wanted: &str) -> Result<Vec<u8>> {
        let bytes =
            Some(text::read_bytes(&self.piece(wanted))?).filter(|own| digest(own) == wanted);
        bytes.ok_or_else(|| FileError::new(&self.piece(wanted), "is damaged"))
    }

    /// The oldest first.
    pub(crate) fn list(&self) -> Vec<Kept> {
        let paths =
            fs::read_dir(&self.folder).into_iter().flatten().flatten().map(|entry| entry.path());
        let lists = paths.filter(|path| path.extension().is_some_and(|own| own == "json"));
        let mut all: Vec<Kept> =
            lists.filter_map(|path| serde_json::from_slice(&fs::read(path).ok()?).ok()).collect();
        all.sort_by_key(|kept| kept.number);
        all
    }

    pub(super) fn deck(&self, kept: &Kept, user: &str) -> Option<Shared<Deck>> {
        minicbor::decode(&self.read(kept.decks.get(user)?).ok()?).ok()
    }

    pub(super) fn names(&self, catalog: &Contents<'_>) -> BTreeMap<PathBuf, String> {
        let name = |path| name_in(self.catalog, path);
        catalog.files.iter().map(|(path, digest)| (name(path), digest.clone())).collect()
    }

    /// The files in which a catalog differs from the latest that is kept.
    pub(crate) fn changes_in(&self, catalog: &Contents<'_>) -> Vec<String> {
        let (Some(Kept { files: old, .. }), new) = (self.list().pop(), self.names(catalog)) else {
            return Vec::new();
        };
        let differing: BTreeSet<_> =
            old.keys().chain(new.keys()).filter(|own| old.get(*own) != new.get(*own)).collect();
        differing.into_iter().map(|name| format!("{} has changed", name.display())).collect()
    }

    /// A file that `catalog` was read from, and that `kept` lacks.
    pub(crate) fn stranger_in(&self, catalog: &Contents<'_>, kept: &Kept) -> Option<PathBuf> {
        self.names(catalog).into_keys().find(|name| !kept.files.contains_key(name))
    }

    /// The step to a new catalog, or back to the one that is `restored`.
    pub(crate) fn step(&self, changes: &[String], restored: Option<&Kept>, time: Time) -> Step {
        let before =
            restored.map_or_else(|| self.list().last().map(Kept::id), |own| own.before.clone());
        Step { time, before, changes: changes.into(), is_forced: restored.is_some() }
    }

    /// Keeps a catalog, unless it is the latest.
    pub(crate) fn keep(&self, catalog: &Contents<'_>, step: Step) -> io::Result<()> {
        let (mut all, files) = (self.list(), self.names(catalog));
        let Step { time, before, changes, is_forced } = step;
        if all.last().is_some_and(|own| own.files == files && (!is_forced || own.time == time)) {
            return Ok(());
        }
        write(&self.folder.join(".gitignore"), b"*\n")?;
        for (path, wanted) in catalog.files.iter().filter(|(_, own)| !self.piece(own).exists()) {
            let bytes = Some(fs::read(path)?).filter(|own| digest(own) == *wanted);
            let changed =
                || io::Error::other(format!("{} has changed since it was read", path.display()));
            write(&self.piece(wanted), &bytes.ok_or_else(changed)?)?;
        }
        let mut decks = BTreeMap::new();
        for (uses, deck) in &catalog.decks {
            let bytes = minicbor::to_vec(deck).map_err(io::Error::other)?;
            let name = digest(&bytes);
            if !self.piece(&name).exists() {
                write(&self.piece(&name), &bytes)?;
            }
            decks.extend(uses.iter().map(|user| (user.clone(), name.clone())));
        }
        let number = all.last().map_or(1, |latest| latest.number + 1);
        let previous = all.iter().rfind(|own| Some(own.id()) == before).map(|own| own.number);
        let kept = Kept { number, previous, before, time, changes, files, decks };
        write(&self.folder.join(format!("{number}.json")), &serde_json::to_vec_pretty(&kept)?)?;
        all.push(kept);
        self.prune(all)
    }

    /// Saves those of the files that `edits` would overwrite which have never been in force.
    pub(crate) fn rescue(&self, edits: &Edits) -> io::Result<()> {
        for (path, old) in edits.iter().filter_map(|(path, _)| Some((path, fs::read(path).ok()?))) {
            let mark = digest(&old);
            if !self.piece(&mark).exists() {
                let name =
                    format!("{}-{}", &mark[..8], path.file_name().unwrap_or_default().display());
                let copy = self.folder.join("overwritten").join(name);
                write(&copy, &old)?;
                tracing::warn!(file = %path.display(), copy = %copy.display(), "a file that was never in force is set aside");
            }
        }
        Ok(())
    }

    fn prune(&self, mut all: Vec<Kept>) -> io::Result<()> {
        let old: Vec<_> = all.drain(..all.len().saturating_sub(KEPT)).collect();
        let pieces = |all: &[Kept]| -> BTreeSet<String> {
            all.iter()
                .flat_map(|own| own.files.values().chain(own.decks.values()))
                .cloned()
                .collect()
        };
        old.iter().try_for_each(|own| {
            fs::remove_file(self.folder.join(format!("{}.json", own.number)))
        })?;
        pieces(&old)
            .difference(&pieces(&all))
            .try_for_each(|unused| fs::remove_file(self.piece(unused)))
    }

    /// What turns the files of `current` into those of `kept`. It overwrites nothing that is not kept.
    pub(crate) fn edits_for(&self, kept: &Kept, current: &Contents<'_>) -> Result<Edits> {
        let mut edits = Edits::new();
        for (name, wanted) in &kept.files {
            edits.push((self.catalog.join(name), Some(self.read(wanted)?)));
        }
        let newer = self
            .names(current)
            .into_keys()
            .filter(|own| !kept.files.contains_key(own) && is_read_anyway(own));
        edits.extend(newer.map(|name| (self.catalog.join(name), None)));
        for (path, new) in &edits {
            if fs::read(path)
                .is_ok_and(|old| Some(&old) != new.as_ref() && !self.piece(&digest(&old)).exists())
            {
                return Err(FileError::new(
                    path,
                    "has changes that were never in force, and would be lost; move it away, or reload first",
                ));
            }
        }
        Ok(edits)
    }
}
