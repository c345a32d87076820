//! The journal of a data folder: two files that are written over in turn.
//!
//! A file that does not grow is synced twice as fast, so each is filled with zeros ahead of use.
//! A head has four little-endian numbers of eight bytes, of which the last is the XXH3 digest of the
//! others. After its first page a file has entries: a head and a batch, padded to eight bytes.
//!
//! An entry's head has its number, the batch's length and the batch's digest. Its own digest is
//! seeded by a salt, which is new at each start, so that neither an older entry nor a subscriber's
//! text can pass for a head.
//!
//! The first page begins with the file's label, a head with no seed: the number of the next entry,
//! the salt that the tables had at the start, and the new one. Once an entry is synced, and before
//! anybody hears of it, the label of the *other* file is brought up to date. So an unreadable entry
//! with a higher number anywhere was answered, and is damage. One without is a torn last write.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::batch::Batch;
use super::{Result, StoreError};

const NAMES: [&str; 2] = ["journal-a.log", "journal-b.log"];
const HEAD_BYTES: usize = 32;
const FIRST_ENTRY: u64 = 4096;
/// By how much a file grows: by its own size, within these bounds.
const GROWTH: (u64, u64) = (64 << 10, 1 << 20);

struct Head {
    number: u64,
    length: u64,
    digest: u64,
}

impl Head {
    fn bytes(&self, salt: u64) -> [u8; HEAD_BYTES] {
        let mut bytes = [0; HEAD_BYTES];
        let words = bytes.as_chunks_mut::<8>().0;
        words[..3].copy_from_slice(&[self.number, self.length, self.digest].map(u64::to_le_bytes));
        words[3] = xxh3_64_with_seed(words[..3].as_flattened(), salt).to_le_bytes();
        bytes
    }

    /// `None` unless the bytes begin with a sound head whose number is `wanted`.
    fn read(bytes: &[u8], salt: u64, wanted: impl Fn(u64) -> bool) -> Option<Self> {
        let bytes = bytes.first_chunk::<HEAD_BYTES>()?;
        let word = |place: usize| u64::from_le_bytes(bytes.as_chunks().0[place]);
        let head = Self { number: word(0), length: word(1), digest: word(2) };
        (wanted(head.number) && head.bytes(salt) == *bytes).then_some(head)
    }
}

/// Those of the tables before a start and after it. A store that has had no journal has 0.
#[derive(Clone, Copy)]
pub(super) struct Salts {
    pub(super) old: u64,
    pub(super) new: u64,
}

impl Salts {
    fn label(self, next: u64) -> [u8; HEAD_BYTES] {
        Head { number: next, length: self.old, digest: self.new }.bytes(0)
    }
}

pub(super) struct LogFiles {
    files: [(File, PathBuf); 2],
    lengths: [u64; 2],
    salts: Salts,
    /// The file in use, and where its next entry goes.
    current: usize,
    end: u64,
    buffer: Vec<u8>,
}

fn failed(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError(format!("{}: {error}", path.display()))
}

/// The rest of a file, from each place where an entry could begin.
fn places(file: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..file.len()).step_by(8).map(|place| &file[place..])
}

/// Adds the entries that follow on from `next`, as far as a file has them.
fn read_entries(mut file: &[u8], salt: u64, next: u64, entries: &mut Vec<Batch>) -> Result<bool> {
    while let Some(head) = Head::read(file, salt, |number| number == next + entries.len() as u64) {
        let length = usize::try_from(head.length).unwrap_or(usize::MAX);
        // A file has grown before an entry is written, so that no crash leaves it too short.
        let Some(rest) =
            length.checked_next_multiple_of(8).and_then(|padded| file[HEAD_BYTES..].get(padded..))
        else {
            return Ok(false);
        };
        let batch = &file[HEAD_BYTES..][..length];
        if xxh3_64(batch) != head.digest {
            break;
        }
        entries.push(Batch::parse(batch.into())?);
        file = rest;
    }
    Ok(file.len() >= HEAD_BYTES)
}

/// A file's bytes from its first entry on, and the number that its label says to be the next.
fn read_file(folder: &Path, name: &str, salt: Option<u64>) -> Result<(Vec<u8>, u64)> {
    let (path, refuse) =
        (folder.join(name), |cause| Err(StoreError::damaged(folder, format!("{name} {cause}"))));
    let mut bytes = match std::fs::read(&path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(failed(&path)(error)),
        Err(_) if salt.is_some() => return refuse("is missing"),
        found => found.unwrap_or_default(),
    };
    let label = Head::read(&bytes, 0, |_| true);
    bytes.drain(..usize::try_from(FIRST_ENTRY).unwrap_or(0).min(bytes.len()));
    match (label, salt) {
        // A start may have broken off between writing the labels and telling the tables.
        (Some(label), Some(salt)) if [label.length, label.digest].contains(&salt) => {
            Ok((bytes, label.number))
        }
        (Some(_), Some(_)) => refuse("is of another time than the tables"),
        (Some(label), None) if label.length != 0 => {
            refuse("is there, but the tables do not know it")
        }
        (None, Some(_)) => refuse("has lost its beginning"),
        (label, None) if bytes.iter().all(|byte| *byte == 0) => {
            Ok((bytes, label.map_or(0, |label| label.number)))
        }
        (_, None) => refuse("has entries, but the tables do not know it"),
    }
}

impl LogFiles {
    /// The entries after `last`. A store that has never had a journal has no `salt`.
    pub(super) fn replay(folder: &Path, salt: Option<u64>, last: u64) -> Result<Vec<Batch>> {
        let [a, b] = NAMES.map(|name| read_file(folder, name, salt));
        let ((a, first), (b, second), mut entries) = (a?, b?, Vec::new());
        let mut files = [a, b];
        if let Some(salt) = salt {
            if Head::read(&files[1], salt, |number| number == last + 1).is_some() {
                files.swap(0, 1);
            }
            for file in &files {
                if !read_entries(file, salt, last + 1, &mut entries)? {
                    return Err(StoreError::damaged(folder, "a file of the journal is cut short"));
                }
            }
        }
        // A label is not synced, so after a loss of power a later entry may be the only witness.
        let next = last + 1 + entries.len() as u64;
        let is_later = |number: u64| number > next && number - next < 1 << 40;
        let mut places = files.iter().flat_map(|file| places(file));
        let has_later = |salt| places.any(|bytes| Head::read(bytes, salt, is_later).is_some());
        if first.max(second) > next || salt.is_some_and(has_later) {
            let cause = format!("entry {next} is lost or changed in the journal");
            return Err(StoreError::damaged(folder, cause));
        }
        Ok(entries)
    }

    /// Every sound entry in the files by its number, and the number that would have come next, if
    /// a label says so.
    pub(super) fn salvage(folder: &Path, salt: Option<u64>) -> (BTreeMap<u64, Batch>, Option<u64>) {
        let files = NAMES.map(|name| std::fs::read(folder.join(name)).unwrap_or_default());
        let labels: Vec<_> =
            files.iter().filter_map(|file| Head::read(file, 0, |_| true)).collect();
        let salts: BTreeSet<_> = labels.iter().map(|label| label.digest).chain(salt).collect();
        let entry = |bytes: &[u8], salt| {
            let head = Head::read(bytes, salt, |number| (1..1 << 48).contains(&number))?;
            let batch = bytes[HEAD_BYTES..].get(..head.length.try_into().ok()?)?;
            let sound = (xxh3_64(batch) == head.digest).then(|| Batch::parse(batch.into()).ok());
            Some((head.number, sound.flatten()?))
        };
        let entries = files
            .iter()
            .flat_map(|file| places(file))
            .filter_map(|bytes| salts.iter().find_map(|salt| entry(bytes, *salt)));
        (entries.collect(), labels.iter().map(|label| label.number).max())
    }

    /// Opens the files, or makes them, for the entries after `last`.
    pub(super) fn open(folder: &Path, salts: Salts, last: u64) -> Result<Self> {
        let open = |name| {
            let path = folder.join(name);
            let file = File::options().write(true).create(true).truncate(false).open(&path);
            let length = file.and_then(|file| Ok((file.metadata()?.len(), file)));
            length.map_err(failed(&path)).map(|(length, file)| ((file, path.clone()), length))
        };
        let ((first, a), (second, b)) = (open(NAMES[0])?, open(NAMES[1])?);
        let (files, lengths) = ([first, second], [a, b]);
        let mut log = Self { files, lengths, salts, current: 0, end: 0, buffer: Vec::new() };
        for _ in NAMES {
            log.make_room(FIRST_ENTRY + HEAD_BYTES as u64).map_err(failed(folder))?;
            let (file, path) = &log.files[log.current];
            let labelled = file.write_all_at(&salts.label(last + 1), 0);
            labelled.and_then(|()| file.sync_data()).map_err(failed(path))?;
            log.turn();
        }
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed(folder))?;
        Ok(log)
    }

    /// Goes on in the other file, whose entries must all be in the tables.
    pub(super) fn turn(&mut self) {
        (self.current, self.end) = (1 - self.current, FIRST_ENTRY);
    }

    fn make_room(&mut self, end: u64) -> io::Result<()> {
        let ((file, _), length) = (&self.files[self.current], &mut self.lengths[self.current]);
        if end > *length {
            let (zeros, grown) = ([0; 4096], end + (*length).clamp(GROWTH.0, GROWTH.1));
            // Page by page, since a sync writes all of a large piece of the cache that has changed.
            while *length < grown {
                file.write_all_at(&zeros, *length)?;
                *length += zeros.len() as u64;
            }
            file.sync_data()?;
        }
        Ok(())
    }

    pub(super) fn append(&mut self, number: u64, batch: &Batch) -> Result<()> {
        self.write(number, batch.bytes()).map_err(failed(&self.files[self.current].1))
    }

    fn write(&mut self, number: u64, batch: &[u8]) -> io::Result<()> {
        let head = Head { number, length: batch.len() as u64, digest: xxh3_64(batch) };
        self.buffer.clear();
        self.buffer.shrink_to(1 << 20);
        self.buffer.extend_from_slice(&head.bytes(self.salts.new));
        self.buffer.extend_from_slice(batch);
        self.buffer.resize(self.buffer.len().next_multiple_of(8), 0);
        let end = self.end + self.buffer.len() as u64;
        self.make_room(end + HEAD_BYTES as u64)?;

        let (file, _) = &self.files[self.current];
        file.write_all_at(&self.buffer, self.end)?;
        file.sync_data()?;
        self.files[1 - self.current].0.write_all_at(&self.salts.label(number + 1), 0)?;
        self.end = end;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::store::Table;

    const SALT: Option<u64> = Some(7);
    const START: usize = 4096;

    fn batch(number: u64) -> Batch {
        let mut batch = Batch::default();
        batch.put(Table::Accounts, b"ada", &number);
        batch
    }

    /// Entries 1 to 9, of which 7 to 9 have been written over 1 to 3. The tables have 1 to 4.
    fn folder() -> (tempfile::TempDir, LogFiles) {
        let folder = tempfile::tempdir().unwrap();
        let mut log = LogFiles::open(folder.path(), Salts { old: 6, new: 7 }, 0).unwrap();
        for number in 1..=9 {
            if [5, 7].contains(&number) {
                log.turn();
            }
            log.append(number, &batch(number)).unwrap();
        }
        (folder, log)
    }

    fn numbers(folder: &Path) -> Result<Vec<u8>> {
        let entries = LogFiles::replay(folder, SALT, 4)?;
        Ok(entries.iter().map(|entry| *entry.bytes().last().unwrap()).collect())
    }

    #[test]
    fn any_changed_bit_of_an_answered_entry_is_damage() {
        let (folder, _) = folder();
        let size = HEAD_BYTES + batch(1).bytes().len().next_multiple_of(8);
        for (name, entries) in NAMES.into_iter().zip([3, 2]) {
            let (path, sound) =
                (folder.path().join(name), fs::read(folder.path().join(name)).unwrap());
            for place in (0..entries * size)
                .filter(|place| place % size < HEAD_BYTES + batch(1).bytes().len())
            {
                let mut changed = sound.clone();
                changed[START + place] ^= 1;
                fs::write(&path, changed).unwrap();
                assert!(
                    numbers(folder.path()).unwrap_err().0.contains("lost or changed"),
                    "{name} {place}"
                );
            }
            for length in [0, size, size + HEAD_BYTES + 1, entries * size] {
                fs::write(&path, &sound[..START + length]).unwrap();
                assert!(
                    numbers(folder.path()).unwrap_err().0.contains("cut short"),
                    "{name} {length}"
                );
            }
            fs::remove_file(&path).unwrap();
            assert!(numbers(folder.path()).unwrap_err().0.contains("is missing"));
            fs::write(&path, sound).unwrap();
        }
        assert_eq!(numbers(folder.path()).unwrap(), [5, 6, 7, 8, 9]);
        assert!(
            LogFiles::replay(folder.path(), SALT, 3).unwrap_err().0.contains("entry 4 is lost")
        );
        assert!(LogFiles::replay(folder.path(), None, 0).unwrap_err().0.contains("do not know it"));
    }

    #[test]
    fn a_file_that_is_blank_or_older_is_damage() {
        let (folder, mut log) = folder();
        let paths = NAMES.map(|name| folder.path().join(name));
        let older = paths.each_ref().map(|path| fs::read(path).unwrap());
        log.append(10, &batch(10)).unwrap();
        let cause = |bytes: &[u8], salt, last| {
            fs::write(&paths[0], bytes).unwrap();
            LogFiles::replay(folder.path(), Some(salt), last).unwrap_err().0
        };
        assert!(cause(&older[0], 7, 4).contains("entry 10 is lost"));
        assert!(
            cause(&[&older[0][..START], &[0; 4096]].concat(), 7, 6).contains("entry 7 is lost")
        );
        assert!(cause(&[0; 8192], 7, 6).contains("journal-a.log has lost its beginning"));
        // The tables are of the start before, or of the next one.
        assert!(cause(&older[0], 6, 0).contains("entry 1 is lost"));
        assert!(cause(&older[0], 8, 10).contains("of another time"));
    }

    #[test]
    fn a_start_that_breaks_off_is_no_damage() {
        for (salt, last, folder) in [(SALT, 9, folder().0), (None, 0, tempfile::tempdir().unwrap())]
        {
            for new in [8, 9] {
                LogFiles::open(folder.path(), Salts { old: salt.unwrap_or(0), new }, last).unwrap();
                assert!(LogFiles::replay(folder.path(), salt, last).unwrap().is_empty());
            }
        }
    }

    #[test]
    fn a_torn_last_write_is_left_out() {
        let (folder, mut log) = folder();
        let [path, other] = NAMES.map(|name| folder.path().join(name));
        let (before, unmarked) = (fs::read(&path).unwrap(), fs::read(&other).unwrap());
        let start = usize::try_from(log.end).unwrap();
        log.append(10, &batch(10)).unwrap();
        fs::write(other, unmarked).unwrap();
        let (after, end) = (fs::read(&path).unwrap(), start + HEAD_BYTES + batch(10).bytes().len());
        for cut in start..end {
            fs::write(&path, [&after[..cut], &before[cut..]].concat()).unwrap();
            assert_eq!(numbers(folder.path()).unwrap(), [5, 6, 7, 8, 9], "{cut}");
        }
        fs::write(&path, after).unwrap();
        assert_eq!(numbers(folder.path()).unwrap(), [5, 6, 7, 8, 9, 10]);
    }
}
