//! How one catalog differs from another, in words.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::Catalog;
use super::history::{Edits, digest};
use super::revision::Comparison;
use super::shelf::{Shelved, Upload, changes_folder, changes_to};
use crate::model::Time;

const LINES: usize = 100;
const VALUE_CHARS: usize = 120;

fn shown(value: Option<&toml::Value>) -> String {
    let text = value.map_or("not set".into(), |own| own.to_string().replace('\n', " "));
    let rest = if text.chars().count() > VALUE_CHARS { "…" } else { "" };
    text.chars().take(VALUE_CHARS).chain(rest.chars()).collect()
}

impl Catalog {
    pub(crate) fn changes_since(&self, old: &Self, now: Time) -> Vec<String> {
        let mut lines = Vec::new();
        for name in old.items.keys().chain(self.items.keys()).collect::<BTreeSet<_>>() {
            let (Some(old), Some(new)) = (old.items.get(name), self.items.get(name)) else {
                lines.push(format!(
                    "{name} is {}",
                    match old.items.contains_key(name) {
 true if name.starts_with("reseller ") => "removed, so its customers pay the usual prices, and nobody pays wholesale",
 true => "removed", false => "added", }
                ));
                continue;
            };
            for key in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
                let [old, new] = [old, new].map(|own| own.get(key));
                lines.extend(
                    (old != new).then(|| {
                        format!("{name}: {key} was {}, and is {}", shown(old), shown(new))
                    }),
                );
            }
        }
        let order = |one: &Self, other: &Self| -> Vec<String> {
            let ids = one.prices.services.iter().map(|own| own.id.clone());
            ids.filter(|id| other.prices.services.iter().any(|own| own.id == *id)).collect()
        };
        lines.extend(
            (order(old, self) != order(self, old))
                .then(|| "the services are in another order".into()),
        );
        for (user, new) in self
            .decks
            .iter()
            .zip(&self.prices.decks)
            .flat_map(|(own, deck)| own.uses.iter().map(move |user| (user, deck)))
        {
            let words = old
                .deck_of(user)
                .and_then(|old| Comparison::of_decks(user, [old, new], now).in_words());
            lines.extend(words.map(|words| format!("the deck of {user}: {words}")));
        }
        let documents = self.files.iter().filter(|(path, _)| self.documents.contains(path));
        let changed =
            documents.filter(|(path, new)| old.files.get(*path).is_some_and(|old| old != *new));
        lines.extend(changed.map(|(path, _)| format!("{} has changed", path.display())));
        if lines.len() > LINES {
            let more = lines.drain(LINES..).count();
            lines.push(format!("and {more} more"));
        }
        lines
    }

    /// Each deck's file by its name in the catalog's `folder`, with its count of rates.
    pub(crate) fn deck_files(&self, folder: &Path) -> Vec<(String, &Path, usize)> {
        let mut all: Vec<(String, &Path, usize)> = Vec::new();
        for Shelved { options, summary, .. } in &self.decks {
            let file = &options.file;
            if all.iter().all(|own| own.1 != file) {
                all.push((
                    file.strip_prefix(folder).unwrap_or(file).display().to_string(),
                    file,
                    summary.rates,
                ));
            }
        }
        all
    }

    /// A file that differs from what `other` was read from, and is not one of that deck's.
    pub(crate) fn differing_file<'a>(&'a self, other: &'a Self, deck: &Path) -> Option<&'a Path> {
        let mut paths = self.files.keys().chain(other.files.keys());
        let is_own = |path: &Path| path == deck || path.starts_with(changes_folder(deck));
        paths
            .find(|path| !is_own(path) && self.files.get(*path) != other.files.get(*path))
            .map(PathBuf::as_path)
    }

    /// It is the same for the same files.
    pub(crate) fn fingerprint(&self) -> String {
        digest(self.files.values().flat_map(|own| own.bytes()).collect::<Vec<_>>().as_slice())
    }
}

impl Upload {
    /// What must be written, and with `None` deleted, for the files to be those that `new` was loaded from.
    pub(crate) fn edits(&self, new: &Catalog) -> Edits {
        let shelved = new.decks.iter().find(|own| own.options.file == self.deck);
        let own = shelved
            .and_then(|own| own.files.last())
            .map(|(path, _)| (path.clone(), Some(self.bytes.to_vec())));
        let outdated =
            changes_to(super::Source::Disk, &self.deck).into_iter().filter(|_| !self.is_changes);
        own.into_iter().chain(outdated.map(|path| (path, None))).collect()
    }
}
