//! The journals of a shard's partitions, as a node follows them that reads what others write.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::connection::Connection;
use crate::store::overlay::Layer;
use crate::store::{Batch, Result, StoreError};

/// Each checkpoint, with the entries after it that are not known yet. What
/// is known of another epoch counts for nothing.
const NEWS: &str =
    "SELECT c.part, c.epoch, c.number, j.number, j.changes FROM tariffa.checkpoints c
    LEFT JOIN tariffa.journal j ON j.part = c.part AND j.number > greatest(c.number,
        CASE WHEN ($1::int8[])[c.part + 1] = c.epoch THEN ($2::int8[])[c.part + 1] END)
    WHERE c.part BETWEEN $3 AND $4 ORDER BY c.part, j.number";

#[derive(Default)]
struct Followed {
    epoch: i64,
    /// The last entry that the tables have. The layer has those after it.
    written: i64,
    layer: Arc<Layer>,
}

impl Followed {
    fn last(&self) -> i64 {
        self.written + i64::try_from(self.layer.batches().len()).unwrap_or(0)
    }

    fn follow_checkpoint(&mut self, epoch: i64, written: i64) {
        if (epoch, written) != (self.epoch, self.written) {
            let gone = usize::try_from(written - self.written).ok().filter(|_| epoch == self.epoch);
            let mut layer = Layer::default();
            let kept = self.layer.batches().iter().skip(gone.unwrap_or(usize::MAX));
            kept.for_each(|entry| layer.add(entry.clone()));
            *self = Self { epoch, written, layer: layer.into() };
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
        for row in from.query(NEWS, &[&epochs, &numbers, &first, &last])? {
            let partition = row.get(0);
            let followed = self.0.entry(partition).or_default();
            followed.follow_checkpoint(row.get(1), row.get(2));
            let next = followed.last() + 1;
            match row.get::<_, Option<i64>>(3) {
                None => {}
                Some(number) if number == next => {
                    Arc::make_mut(&mut followed.layer).add(Batch::parse(row.get(4))?.into())
                }
                Some(_) => {
                    return Err(StoreError(format!(
                        "the journal of partition {partition} is damaged: entry {next} is lost; restore a backup"
                    )));
                }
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
    pub(super) fn entries_of(from: &Connection, partition: u8) -> Result<(u64, Vec<Batch>)> {
        let (mut tail, partition) = (Self::default(), partition.into());
        tail.read(from, (partition, partition))?;
        let Followed { written, layer, .. } = tail.0.remove(&partition).unwrap_or_default();
        Ok((
            written.cast_unsigned(),
            layer.batches().iter().map(|entry| (**entry).clone()).collect(),
        ))
    }
}
