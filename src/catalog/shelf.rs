//! The decks of a catalog that is being loaded: their files, and the rates that they take over.

use std::path::{Path, PathBuf};

use super::deck::{self, DeckSummary, Findings, Options, Setting};
use super::history::digest;
use super::source::Source;
use crate::config::Config;
use crate::files::{FileError, Result};
use crate::model::{Shared, Time, Unit};
use crate::rating::Deck;

/// Files of changes to one deck.
const CHANGES: usize = 1_000;
/// Of the deck's digest, in the name of a file of changes.
const MARK_DIGITS: usize = 8;

/// A new file for a deck, or one with changes to it.
pub(crate) struct Upload {
    pub(crate) deck: PathBuf,
    pub(crate) bytes: bytes::Bytes,
    pub(crate) is_changes: bool,
}

/// One way to read one file.
#[derive(Clone)]
pub(crate) struct Shelved {
    pub(super) options: Options,
    unit: Unit,
    /// The tariffs and bands that have it.
    pub(super) uses: Vec<String>,
    /// Its file and those of its changes, with their digests.
    pub(super) files: Vec<(PathBuf, String)>,
    pub(crate) summary: DeckSummary,
    pub(super) findings: Findings,
    /// It takes rates over from its user's earlier deck, and so is nobody else's.
    waits: bool,
    /// Names its file and its keys, by which a renamed tariff finds its earlier deck.
    pub(super) key: String,
}

pub(super) struct Shelf<'a> {
    pub(super) config: &'a Config,
    pub(super) source: Source<'a>,
    pub(super) may_doubt: bool,
    /// The same for all decks, since it names the file of an upload.
    pub(super) now: Time,
    pub(super) upload: Option<&'a Upload>,
    /// Those of the catalog in force, which need not be read again.
    pub(super) known: Vec<(&'a Shelved, &'a Shared<Deck>)>,
    /// The deck that has priced a tariff or a band so far.
    pub(super) earlier: &'a dyn Fn(&str) -> Option<Shared<Deck>>,
    pub(super) decks: Vec<Shelved>,
}

pub(super) fn changes_folder(deck: &Path) -> PathBuf {
    deck.with_added_extension("changes")
}

/// In the order in which they apply.
pub(super) fn changes_to(source: Source<'_>, deck: &Path) -> Vec<PathBuf> {
    source.list(&changes_folder(deck)).unwrap_or_default()
}

impl Shelf<'_> {
    /// A deck's file and its changes, as they are or as an upload would leave them.
    fn files(&self, deck: &Path, now: Time) -> Result<Vec<(PathBuf, Vec<u8>)>> {
        let upload = self.upload.filter(|upload| upload.deck == deck);
        if let Some(upload) = upload.filter(|upload| !upload.is_changes) {
            return Ok(vec![(deck.into(), upload.bytes.to_vec())]);
        }
        let (mut files, changes) =
            (vec![(deck.into(), self.source.read(deck)?)], changes_to(self.source, deck));
        let mark = format!("for-{}", &digest(&files[0].1)[..MARK_DIGITS]);
        if changes.len() + usize::from(upload.is_some()) > CHANGES {
            return Err(FileError::new(
                deck,
                format!("it has more than {CHANGES} files of changes; give it a full deck"),
            ));
        }
        for path in changes {
            let marked =
                path.extension().and_then(|own| own.to_str()).filter(|own| own.starts_with("for-"));
            if marked.is_some_and(|marked| marked != mark) {
                let cause = format!(
                    "these changes were for an earlier file; delete them, or end their names in .{mark} to keep them"
                );
                return Err(FileError::new(&path, cause));
            }
            files.push((path.clone(), self.source.read(&path)?));
        }
        if let Some(upload) = upload {
            // It must come last, also after files that were named by hand.
            let stamp = format!("{}.{mark}", now.timestamp().strftime("%Y-%m-%d-%H%M%S-%6f"));
            let mut paths = ["", "z-"]
                .into_iter()
                .map(|start| changes_folder(deck).join(format!("{start}{stamp}")));
            let path = paths.find(|path| files[1..].iter().all(|own| own.0 < *path));
            let unordered = || {
                FileError::new(
                    &changes_folder(deck),
                    "an upload would not come last among its files; name them by their dates",
                )
            };
            files.push((path.ok_or_else(unordered)?, upload.bytes.to_vec()));
        }
        Ok(files)
    }

    /// Gives the place of a deck for `user`, and the deck unless another has read it in the same way.
    pub(super) fn take(
        &mut self,
        options: Options,
        unit: Unit,
        user: String,
    ) -> Result<(usize, Option<Shared<Deck>>)> {
        let is_alike = |own: &Shelved| own.options == options && own.unit == unit;
        if let Some(place) = self.decks.iter().position(|own| is_alike(own) && !own.waits) {
            self.decks[place].uses.push(user);
            return Ok((place, None));
        }
        let now = self.now;
        let read = self.files(&options.file, now)?;
        let files: Vec<_> =
            read.iter().map(|(path, bytes)| (path.clone(), digest(bytes))).collect();
        let is_same = |own: &Shelved| {
            is_alike(own)
                && own.files == files
                && own.findings.doubts.is_empty()
                && (!own.waits || own.uses.contains(&user))
        };
        if let Some((same, deck)) = self.known.iter().copied().find(|(own, _)| is_same(own)) {
            self.decks.push(Shelved { uses: vec![user], ..same.clone() });
            return Ok((self.decks.len() - 1, Some(deck.clone())));
        }
        let setting = Setting {
            path: &options.file,
            options: &options,
            unit,
            config: self.config,
            now,
            inherited: Default::default(),
        };
        let (mut deck, summary, mut findings) = deck::read(&read, setting, self.may_doubt)?;
        drop(read);
        let (waits, key) = (deck::waits(&deck, now), options.key());
        if waits && let Some(old) = (self.earlier)(&user).or_else(|| (self.earlier)(&key)) {
            deck = deck::bridged(&old, (&deck, summary.start), now).unwrap_or(deck);
        }
        if !deck.rows().iter().any(|row| row.is_in_force(now)) {
            let cause = "none of its rates is in force today, so every call by it is refused";
            findings.warnings.push(FileError::new(&options.file, cause));
        }
        self.decks.push(Shelved {
            options,
            unit,
            uses: vec![user],
            files,
            summary,
            findings,
            waits,
            key,
        });
        Ok((self.decks.len() - 1, Some(deck.into())))
    }
}
