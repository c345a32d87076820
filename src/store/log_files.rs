//! The journal of a data folder: two files that are written over in turn.
//!
//! A file that does not grow is synced twice as fast, so each is filled with zeros ahead of use.
//! An entry is a head and a batch, padded to eight bytes. A head has four little-endian numbers of
//! eight bytes: the entry's number, the batch's length, its XXH3 digest, and the digest of those
//! three. That one is seeded by a salt, which is new at each start, so that neither an older entry
//! nor a subscriber's text can pass for a head.
//!
//! Once an entry is synced, and before anybody hears of it, an empty head with the next number is
//! put behind it. So an unreadable entry with a higher number anywhere after it was answered, and
//! is damage. One without is a torn last write.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::batch::Batch;
use super::{Result, StoreError};

const NAMES: [&str; 2] = ["journal-a.log", "journal-b.log"];
const HEAD_BYTES: usize = 32;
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

pub(super) struct LogFiles {
    files: [(File, PathBuf); 2],
    lengths: [u64; 2],
    salt: u64,
    /// The file in use, and where its next entry goes.
    current: usize,
    end: u64,
    buffer: Vec<u8>,
}

fn failed(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError(format!("{}: {error}", path.display()))
}

fn damaged(folder: &Path, cause: &str) -> StoreError {
    StoreError(format!(
        "the journal in {} is damaged: {cause}. Charges that were answered may be lost; restore a backup",
        folder.display()
    ))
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
        if batch.is_empty() || xxh3_64(batch) != head.digest {
            break;
        }
        entries.push(Batch::parse(batch.into())?);
        file = rest;
    }
    Ok(file.len() >= HEAD_BYTES)
}

impl LogFiles {
    /// The entries after `last`. A store that has never had a journal has no `salt`.
    pub(super) fn replay(folder: &Path, salt: Option<u64>, last: u64) -> Result<Vec<Batch>> {
        let mut files = [Vec::new(), Vec::new()];
        for (name, bytes) in NAMES.into_iter().zip(&mut files) {
            let path = folder.join(name);
            match File::open(&path).and_then(|mut file| file.read_to_end(bytes)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return Err(failed(&path)(error));
                }
                Err(_) if salt.is_some() => {
                    return Err(damaged(folder, &format!("{name} is missing")));
                }
                _ => {}
            }
        }
        let Some(salt) = salt else {
            let is_blank = files.iter().flatten().all(|byte| *byte == 0);
            return is_blank
                .then(Vec::new)
                .ok_or_else(|| damaged(folder, "the tables do not know it"));
        };
        if Head::read(&files[1], salt, |number| number == last + 1)
            .is_some_and(|head| head.length > 0)
        {
            files.swap(0, 1);
        }
        let mut entries = Vec::new();
        for file in &files {
            if !read_entries(file, salt, last + 1, &mut entries)? {
                return Err(damaged(folder, "a file is cut short"));
            }
        }
        let next = last + 1 + entries.len() as u64;
        let is_later = |number: u64| number > next && number - next < 1 << 40;
        let mut places =
            files.iter().flat_map(|file| (0..file.len()).step_by(8).map(|place| &file[place..]));
        match places.find_map(|bytes| Head::read(bytes, salt, is_later)) {
            Some(_) => Err(damaged(folder, &format!("entry {next} is lost or changed"))),
            None => Ok(entries),
        }
    }

    /// Opens the files, or makes them, for entries with a new salt.
    pub(super) fn open(folder: &Path, salt: u64) -> Result<Self> {
        let open = |name| {
            let path = folder.join(name);
            let file = File::options().write(true).create(true).truncate(false).open(&path);
            let length = file.and_then(|file| Ok((file.metadata()?.len(), file)));
            length.map_err(failed(&path)).map(|(length, file)| ((file, path.clone()), length))
        };
        let ((first, a), (second, b)) = (open(NAMES[0])?, open(NAMES[1])?);
        let mut log = Self {
            files: [first, second],
            lengths: [a, b],
            salt,
            current: 0,
            end: 0,
            buffer: Vec::new(),
        };
        for _ in NAMES {
            log.make_room(HEAD_BYTES as u64).map_err(failed(folder))?;
            log.turn();
        }
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed(folder))?;
        Ok(log)
    }

    /// Goes on in the other file, whose entries must all be in the tables.
    pub(super) fn turn(&mut self) {
        (self.current, self.end) = (1 - self.current, 0);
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
        self.buffer.extend_from_slice(&head.bytes(self.salt));
        self.buffer.extend_from_slice(batch);
        self.buffer.resize(self.buffer.len().next_multiple_of(8), 0);
        let end = self.end + self.buffer.len() as u64;
        self.make_room(end + HEAD_BYTES as u64)?;

        let (file, _) = &self.files[self.current];
        file.write_all_at(&self.buffer, self.end)?;
        file.sync_data()?;
        file.write_all_at(
            &Head { number: number + 1, length: 0, digest: 0 }.bytes(self.salt),
            end,
        )?;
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

    fn batch(number: u64) -> Batch {
        let mut batch = Batch::default();
        batch.put(Table::Accounts, b"ada", &number);
        batch
    }

    /// Entries 1 to 9, of which 7 to 9 have been written over 1 to 3. The tables have 1 to 4.
    fn folder() -> (tempfile::TempDir, LogFiles) {
        let folder = tempfile::tempdir().unwrap();
        let mut log = LogFiles::open(folder.path(), 7).unwrap();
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
                changed[place] ^= 1;
                fs::write(&path, changed).unwrap();
                assert!(
                    numbers(folder.path()).unwrap_err().0.contains("lost or changed"),
                    "{name} {place}"
                );
            }
            for length in [0, size, size + HEAD_BYTES + 1, entries * size] {
                fs::write(&path, &sound[..length]).unwrap();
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
    fn a_torn_last_write_is_left_out() {
        let (folder, mut log) = folder();
        let (path, start) = (folder.path().join(NAMES[0]), usize::try_from(log.end).unwrap());
        let before = fs::read(&path).unwrap();
        log.append(10, &batch(10)).unwrap();
        let (after, end) = (fs::read(&path).unwrap(), start + HEAD_BYTES + batch(10).bytes().len());
        for cut in start..end {
            fs::write(&path, [&after[..cut], &before[cut..]].concat()).unwrap();
            assert_eq!(numbers(folder.path()).unwrap(), [5, 6, 7, 8, 9], "{cut}");
        }
        fs::write(&path, [&after[..end], &before[end..]].concat()).unwrap();
        assert_eq!(numbers(folder.path()).unwrap(), [5, 6, 7, 8, 9, 10]);
    }
}
