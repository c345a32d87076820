//! A whole store as one stream of bytes.
//!
//! After [`MAGIC`] and the format version, each entry is its table's number, the lengths of its
//! key and its value, and those two. [`END`] and an XXH3 digest of all before it close the stream.
//! Numbers are big-endian, and lengths have four bytes.

use std::io::{self, Write};

use xxhash_rust::xxh3::Xxh3;

use super::{Batch, FORMAT_VERSION, Read, Result, StoreError, Table};

const MAGIC: &[u8; 15] = b"tariffa backup\n";
const END: u8 = 255;

fn failed(error: io::Error) -> StoreError {
    StoreError(match error.kind() {
        io::ErrorKind::UnexpectedEof => "the backup is cut short".into(),
        _ => error.to_string(),
    })
}

pub(crate) fn write(from: &dyn Read, mut to: impl Write) -> Result<()> {
    let mut digest = Xxh3::new();
    let mut put = |parts: &[&[u8]]| {
        parts
            .iter()
            .inspect(|part| digest.update(part))
            .try_for_each(|part| to.write_all(part))
            .map_err(failed)
    };
    let length = |bytes: &[u8]| {
        u32::try_from(bytes.len())
            .map(u32::to_be_bytes)
            .map_err(|_| StoreError("a value is over 4 GiB".into()))
    };
    put(&[MAGIC, &FORMAT_VERSION.to_be_bytes()])?;
    for table in Table::all() {
        from.each(table, |key, value| {
            put(&[&[table as u8], &length(key)?, &length(value)?, key, value])
        })?;
    }
    put(&[&[END]])?;
    to.write_all(&digest.digest128().to_be_bytes()).and_then(|()| to.flush()).map_err(failed)
}

struct Source<R> {
    from: R,
    digest: Xxh3,
}

impl<R: io::Read> Source<R> {
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.from.read_exact(&mut bytes).map_err(failed)?;
        self.digest.update(&bytes);
        Ok(bytes)
    }

    /// Takes memory only as the bytes arrive, whatever length a damaged file claims.
    fn bytes(&mut self, length: [u8; 4]) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut part = io::Read::take(&mut self.from, u32::from_be_bytes(length).into());
        io::Read::read_to_end(&mut part, &mut bytes).map_err(failed)?;
        self.digest.update(&bytes);
        Ok(bytes)
    }
}

pub(crate) struct Contents {
    pub(crate) entries: u64,
    /// The entries are in an older format, and need an upgrade.
    pub(crate) is_older: bool,
}

/// Hands the entries to `keep` in batches, as they are. Only the end shows whether they are
/// sound, so after an error all of them must be thrown away.
pub(crate) fn read(
    from: impl io::Read,
    mut keep: impl FnMut(&Batch) -> Result<()>,
) -> Result<Contents> {
    let mut source = Source { from, digest: Xxh3::new() };
    if source.array().ok().as_ref() != Some(MAGIC) {
        return Err(StoreError("this is not a file that `tariffa backup` wrote".into()));
    }
    let unreadable = || StoreError("the backup is damaged, or a newer release wrote it".into());
    let format = u32::from_be_bytes(source.array()?);
    if !(1..=FORMAT_VERSION).contains(&format) {
        return Err(unreadable());
    }
    let (mut batch, mut count) = (Batch::default(), 0);
    while let [number] = source.array()?
        && number != END
    {
        let table = Table::numbered(number).ok_or_else(unreadable)?;
        let lengths = (source.array()?, source.array()?);
        batch.put_encoded(table, &source.bytes(lengths.0)?, &source.bytes(lengths.1)?);
        count += 1;
        if batch.is_large() {
            keep(&std::mem::take(&mut batch))?;
        }
    }
    if source.digest.digest128().to_be_bytes() != source.array()? {
        return Err(StoreError("the backup is damaged: its checksum is wrong".into()));
    }
    keep(&batch).map(|()| Contents { entries: count, is_older: format < FORMAT_VERSION })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Store;
    use crate::store::memory::Memory;

    #[test]
    fn any_changed_or_missing_byte_is_noticed() {
        let (store, copy, mut batch, mut bytes) =
            (Memory::default(), Memory::default(), Batch::default(), Vec::new());
        batch.put(Table::Accounts, b"ada", &22);
        batch.put_encoded(Table::RecordsByAccount, b"ada\0", &[]);
        store.commit(&batch).unwrap();
        write(&store, &mut bytes).unwrap();
        assert_eq!(read(&bytes[..], |batch| copy.commit(batch)).unwrap().entries, 2);
        assert_eq!(copy.get(Table::Accounts, b"ada").unwrap(), Some(vec![22]));

        for place in 0..bytes.len() {
            assert!(read(&bytes[..place], |_| Ok(())).is_err(), "cut at {place}");
            let mut changed = bytes.clone();
            changed[place] ^= 1;
            assert!(read(&changed[..], |_| Ok(())).is_err(), "changed at {place}");
        }
    }
}
