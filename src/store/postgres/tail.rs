//! The journals of a shard's partitions, as a node follows them that reads what others write.

use std::collections::BTreeMap;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::connection::Connection;
use crate::store::overlay::Layer;
use crate::store::{Batch, Result, StoreError};

/// Each checkpoint, with the entries after it that are not known yet. What
/// is known of another epoch counts for nothing.
const NEWS: &str = "SELECT c.part, c.epoch, c.number, l.entry, j.changes, j.digest
    FROM tariffa.checkpoints c JOIN tariffa.leases l USING (part)
    LEFT JOIN tariffa.journal j ON j.part = c.part AND j.number > greatest(c.number,
        CASE WHEN ($1::int8[])[c.part + 1] = c.epoch THEN ($2::int8[])[c.part + 1] END)
    WHERE c.part BETWEEN $3 AND $4 ORDER BY c.part, j.number";

pub(super) fn digest(number: i64, changes: &[u8]) -> i64 {
    xxh3_64_with_seed(changes, number.cast_unsigned()).cast_signed()
}

struct Followed {
    epoch: i64,
    /// The last entry that the tables have. The layer has those after it.
    written: i64,
    layer: Arc<Layer>,
}

impl Followed {
    /// A checkpoint may write some of the layer's entries at any time.
    fn new(epoch: i64, written: i64) -> Self {
        Self { epoch, written, layer: Layer::replayed().into() }
    }

    fn last(&self) -> i64 {
        self.written + i64::try_from(self.layer.batches().len()).unwrap_or(0)
    }

    fn follow_checkpoint(&mut self, epoch: i64, written: i64) {
        if (epoch, written) != (self.epoch, self.written) {
            let gone = usize::try_from(written - self.written).ok().filter(|_| epoch == self.epoch);
            let old = std::mem::replace(self, Self::new(epoch, written));
            let kept = old.layer.batches().iter().skip(gone.unwrap_or(usize::MAX));
            kept.for_each(|entry| Arc::make_mut(&mut self.layer).add(entry.clone()));
        }
    }
}

#[derive(Default)]
pub(super) struct Tail(BTreeMap<i16, Followed>);

impl Tail {
    fn read(&mut self, from: &Connection, (first, last): (i16, i16)) -> Result<()> {
        let known = self.0.last_key_value().map_or(0, |(partition, _)| partition + 1);
        let (epochs, numbers): (Vec<_>, Vec<_>) = (0..known)
            .map(|partition| self.0.get(&partition).map(|own| (own.epoch, own.last())).unzip())
            .collect();
        let rows = from.query(NEWS, &[&epochs, &numbers, &first, &last])?;
        for rows in rows.chunk_by(|row, next| row.get::<_, i16>(0) == next.get::<_, i16>(0)) {
            let (partition, epoch, written) = (rows[0].get(0), rows[0].get(1), rows[0].get(2));
            let followed = self.0.entry(partition).or_insert_with(|| Followed::new(epoch, written));
            followed.follow_checkpoint(epoch, written);
            for row in rows {
                let is_next = |changes: &Vec<u8>| {
                    digest(followed.last() + 1, changes) == row.get::<_, i64>(5)
                };
                let Some(changes) = row.get::<_, Option<_>>(4).filter(is_next) else { break };
                Arc::make_mut(&mut followed.layer).add(Batch::parse(changes)?.into());
            }
            if followed.last() < rows[0].get(3) {
                return Err(StoreError(format!(
                    "the journal of partition {partition} is damaged: entry {} is lost or changed; restore a backup",
                    followed.last() + 1
                )));
            }
        }
        Ok(())
    }

    /// For each partition, all that is committed and may not be in the tables.
    pub(super) fn layers(&mut self, from: &Connection) -> Result<Vec<(u8, Arc<Layer>)>> {
        self.read(from, (0, i16::MAX))?;
        let layer = |(partition, own): (&i16, &Followed)| {
            Some(((*partition).try_into().ok()?, own.layer.clone()))
        };
        Ok(self.0.iter().filter_map(layer).collect())
    }

    /// The number of the last entry of a partition that the tables have, and the entries after it.
    pub(super) fn entries_of(from: &Connection, partition: u8) -> Result<(i64, Vec<Batch>)> {
        let (mut tail, partition) = (Self::default(), partition.into());
        tail.read(from, (partition, partition))?;
        let Followed { written, layer, .. } =
            tail.0.remove(&partition).unwrap_or(Followed::new(0, 0));
        Ok((written, layer.batches().iter().map(|entry| (**entry).clone()).collect()))
    }
}
