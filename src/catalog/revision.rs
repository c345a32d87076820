//! A new file for one of the catalog's decks: what it would change, and putting it in place.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;
use utoipa::ToSchema;

use super::{Catalog, deck};
use crate::files::{FileError, Result, text};
use crate::model::{Amount, Time, Units};
use crate::rating::{Deck, DeckRow};

const CHANGES_SHOWN: usize = 200;

#[derive(Default, Serialize, ToSchema)]
pub(crate) struct Revision {
    added: usize,
    removed: usize,
    changed: usize,
    unchanged: usize,
    ignored_columns: Vec<String>,
    /// The first 200.
    changes: Vec<RateChange>,
}

#[derive(Serialize, ToSchema)]
struct RateChange {
    prefix: String,
    /// When the row comes into force.
    from: Option<Time>,
    old: Option<DeckRate>,
    new: Option<DeckRate>,
}

#[derive(PartialEq, Serialize, ToSchema)]
struct DeckRate {
    destination: String,
    /// Null if the destination is barred.
    price: Option<Amount>,
    first: Units,
    step: Units,
    startup: Option<Amount>,
    until: Option<Time>,
}

impl Revision {
    fn between(decks: [&Deck; 2]) -> Self {
        let (mut revision, mut rows) =
            (Self::default(), BTreeMap::<_, [Option<&DeckRow>; 2]>::new());
        for (side, deck) in decks.iter().enumerate() {
            deck.rows().iter().for_each(|row| {
                rows.entry((row.prefix.to_string(), row.from)).or_default()[side] = Some(row)
            });
        }
        for ((prefix, from), rows) in rows {
            let [old, new] = [0, 1].map(|side| {
                rows[side].map(|row @ &DeckRow { price, first, step, startup, until, .. }| {
                    DeckRate {
                        destination: decks[side].destination(row).into(),
                        price,
                        first,
                        step,
                        startup,
                        until,
                    }
                })
            });
            *match (&old, &new) {
                (None, _) => &mut revision.added,
                (_, None) => &mut revision.removed,
                _ if old != new => &mut revision.changed,
                _ => &mut revision.unchanged,
            } += 1;
            if old != new && revision.changes.len() < CHANGES_SHOWN {
                revision.changes.push(RateChange { prefix, from, old, new });
            }
        }
        revision
    }
}

/// Writes a hidden file beside `path`, which the catalog does not read.
fn write_beside(path: &Path, bytes: &[u8]) -> Result<PathBuf> {
    let beside = path.with_file_name(format!(".upload-{:x}", fastrand::u64(..)));
    let written = File::create_new(&beside)
        .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()));
    written.map(|()| beside.clone()).map_err(|error| {
        let _ = fs::remove_file(&beside);
        FileError::new(path, format!("cannot write beside it: {error}"))
    })
}

/// Replaces a file all at once, and gives what it held.
pub(crate) fn replace_file(path: &Path, bytes: &[u8]) -> Result<Vec<u8>> {
    let (old, beside) = (text::read_bytes(path)?, write_beside(path, bytes)?);
    let moved = fs::rename(&beside, path).inspect_err(|_| drop(fs::remove_file(&beside)));
    moved
        .and_then(|()| File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all())
        .map_err(|error| FileError::new(path, error))?;
    Ok(old)
}

impl Catalog {
    /// The place and the path of the deck that has this name in the catalog's `folder`.
    pub(crate) fn deck_named(&self, folder: &Path, name: &str) -> Option<(usize, PathBuf)> {
        self.deck_names(folder)
            .position(|known| known == name)
            .map(|place| (place, self.deck_options[place].0.file.clone()))
    }

    pub(crate) fn deck_names(&self, folder: &Path) -> impl Iterator<Item = String> {
        self.deck_options.iter().map(move |(options, _)| {
            options.file.strip_prefix(folder).unwrap_or(&options.file).display().to_string()
        })
    }

    /// Reads `bytes` as the deck at `place` is read, and compares the two.
    pub(crate) fn revise(&self, place: usize, bytes: &[u8]) -> Result<Revision> {
        let (options, unit) = &self.deck_options[place];
        let beside = write_beside(&options.file, bytes)?;
        let read = deck::read(&beside, options, *unit, &self.prices.calendar.zone);
        let _ = fs::remove_file(beside);
        let (new, summary) = read.map_err(|error| error.in_file("the new deck"))?;
        Ok(Revision {
            ignored_columns: summary.ignored_columns,
            ..Revision::between([&self.prices.decks[place], &new])
        })
    }
}
