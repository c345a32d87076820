//! Where things were last found. A hint is only a guess, which the partition checks.

use std::hash::{BuildHasher, Hash};

use hashbrown::DefaultHashBuilder;

/// Each has room for four hints, so this is 64 MiB for 16 million once all are in use.
const BUCKETS: usize = 1 << 22;

pub(super) struct Hints {
    /// Each hint is three bytes of a hash, which are never all zero, and a partition.
    buckets: Vec<[u32; 4]>,
    hasher: DefaultHashBuilder,
}

impl Hints {
    pub(super) fn new() -> Self {
        Self { buckets: vec![[0; 4]; BUCKETS], hasher: DefaultHashBuilder::default() }
    }

    fn place(&self, name: impl Hash) -> (usize, u32) {
        let [a, b, c, _, e, f, g, h] = self.hasher.hash_one(name).to_le_bytes();
        (u32::from_le_bytes([e, f, g, h]) as usize % BUCKETS, u32::from_le_bytes([0, a | 1, b, c]))
    }

    pub(super) fn get(&self, name: impl Hash) -> Option<u8> {
        let (bucket, mark) = self.place(name);
        self.buckets[bucket].iter().find(|own| *own & !0xff == mark).map(|own| own.to_le_bytes()[0])
    }

    /// The one in its bucket that was put longest ago makes way.
    pub(super) fn put(&mut self, name: impl Hash, partition: u8) {
        let (bucket, mark) = self.place(name);
        let bucket = &mut self.buckets[bucket];
        let old = bucket.iter().position(|own| *own & !0xff == mark).unwrap_or(3);
        bucket[..=old].rotate_right(1);
        bucket[0] = mark | u32::from(partition);
    }
}
