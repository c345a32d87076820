//! The journal of a shard, as a node follows it that reads what others write.
//!
//! A row's changes are entries one after another, each as its partition, its number in eight
//! little-endian bytes, its length in eight, and its batch. All that is one block of LZ4, after its length in four.

use std::collections::BTreeMap;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::connection::Connection;
use crate::store::overlay::Layer;
use crate::store::{Batch, Result, StoreError};

/// Each checkpoint with its partition's last entry, and then the rows that are not known yet and
/// have an entry after a checkpoint. It is one statement, so all is of one moment.
const NEWS: &str = "SELECT c.part, c.number,
        (SELECT max(entries[c.part + 1]) FROM tariffa.writers), NULL::bytea, NULL::int8
    FROM tariffa.checkpoints c WHERE $3::int2[] IS NULL OR c.part = ANY ($3)
    UNION ALL
    SELECT NULL, j.writer, j.batch, j.changes, j.digest
    FROM tariffa.writers w JOIN tariffa.journal j
        ON j.writer = w.id AND j.batch > coalesce(($2::int8[])[array_position($1::int8[], w.id)], 0)
    WHERE w.entries IS NOT NULL AND EXISTS (SELECT FROM tariffa.checkpoints c
        WHERE j.numbers[c.part + 1] > c.number AND ($3::int2[] IS NULL OR c.part = ANY ($3)))";

pub(super) fn digest(batch: i64, changes: &[u8]) -> i64 {
    xxh3_64_with_seed(changes, batch.cast_unsigned()).cast_signed()
}

pub(super) fn join<'a>(entries: impl Iterator<Item = (u8, (u64, &'a Batch))> + Clone) -> Vec<u8> {
    let size = entries.clone().map(|(_, (_, entry))| 17 + entry.bytes().len()).sum();
    let mut changes = Vec::with_capacity(size);
    for (partition, (number, entry)) in entries {
        changes.push(partition);
        changes.extend(number.to_le_bytes());
        changes.extend((entry.bytes().len() as u64).to_le_bytes());
        changes.extend_from_slice(entry.bytes());
    }
    if changes.is_empty() { changes } else { lz4_flex::block::compress_prepend_size(&changes) }
}

fn split(mut changes: &[u8]) -> impl Iterator<Item = ((u8, i64), &[u8])> {
    std::iter::from_fn(move || {
        let (partition, rest) = changes.split_first()?;
        let (number, rest) = rest.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let entry;
        (entry, changes) = rest.split_at_checked(u64::from_le_bytes(*length).try_into().ok()?)?;
        Some(((*partition, i64::from_le_bytes(*number)), entry))
    })
}

struct Followed {
    /// The last entry that the tables have. The layer has those after it.
    written: i64,
    layer: Arc<Layer>,
    /// The last that has been committed.
    wanted: i64,
}

impl Followed {
    /// A checkpoint may write some of the layer's entries at any time.
    fn new(written: i64) -> Self {
        Self { written, layer: Layer::replayed().into(), wanted: 0 }
    }

    fn last(&self) -> i64 {
        self.written + i64::try_from(self.layer.batches().len()).unwrap_or(0)
    }

    fn follow_checkpoint(&mut self, written: i64) {
        if written != self.written {
            let gone = usize::try_from(written - self.written).unwrap_or(usize::MAX);
            let old = std::mem::replace(self, Self::new(written));
            let kept = old.layer.batches().iter().skip(gone);
            kept.for_each(|entry| Arc::make_mut(&mut self.layer).add(entry.clone()));
        }
    }

    fn check(&self, partition: u8) -> Result<()> {
        match self.last() < self.wanted {
            true => Err(StoreError(format!(
                "the journal of partition {partition} is damaged: entry {} is lost or changed; restore a backup",
                self.last() + 1
            ))),
            false => Ok(()),
        }
    }
}

#[derive(Default)]
pub(super) struct Tail {
    partitions: BTreeMap<u8, Followed>,
    /// The last batch that has been read of each writer.
    read: BTreeMap<i64, i64>,
}

/// The number of the last entry of a partition that the tables have, and the entries after it.
pub(super) type Unwritten = (i64, Vec<Batch>);

impl Tail {
    fn read(&mut self, from: &Connection, only: Option<Vec<i16>>) -> Result<()> {
        let (writers, batches): (Vec<i64>, Vec<i64>) = self.read.iter().unzip();
        let (rows, mut blocks) = (from.query(NEWS, &[&writers, &batches, &only])?, Vec::new());
        for row in &rows {
            if let Some(partition) =
                row.get::<_, Option<i16>>(0).and_then(|own| own.try_into().ok())
            {
                let followed = self.partitions.entry(partition).or_insert(Followed::new(0));
                followed.follow_checkpoint(row.get(1));
                followed.wanted = row.get::<_, Option<_>>(2).unwrap_or(0);
            } else if digest(row.get(2), row.get(3)) == row.get::<_, i64>(4) {
                let last = self.read.entry(row.get(1)).or_default();
                *last = row.get::<_, i64>(2).max(*last);
                blocks.extend(lz4_flex::block::decompress_size_prepended(row.get(3)));
            }
        }
        let entries: BTreeMap<_, _> = blocks.iter().flat_map(|own| split(own)).collect();
        for ((partition, number), entry) in entries {
            if let Some(own) =
                self.partitions.get_mut(&partition).filter(|own| own.last() + 1 == number)
            {
                Arc::make_mut(&mut own.layer).add(Batch::parse(entry.into())?.into());
            }
        }
        Ok(())
    }

    /// For each partition, all that is committed and may not be in the tables.
    pub(super) fn layers(&mut self, from: &Connection) -> Result<Vec<(u8, Arc<Layer>)>> {
        let layer = |(partition, own): (&u8, &Followed)| {
            own.check(*partition).map(|()| (*partition, own.layer.clone()))
        };
        let layers =
            self.read(from, None).and_then(|()| self.partitions.iter().map(layer).collect());
        layers.inspect_err(|_| *self = Self::default())
    }

    /// One that is damaged does not keep the others from being read.
    pub(super) fn entries_of(
        from: &Connection,
        partitions: &[u8],
    ) -> Result<Vec<Result<Unwritten>>> {
        let mut tail = Self::default();
        tail.read(from, Some(partitions.iter().copied().map(i16::from).collect()))?;
        let entries = |partition: &u8| {
            let own = tail.partitions.remove(partition).unwrap_or(Followed::new(0));
            own.check(*partition)?;
            Ok((own.written, own.layer.batches().iter().map(|entry| (**entry).clone()).collect()))
        };
        Ok(partitions.iter().map(entries).collect())
    }
}
