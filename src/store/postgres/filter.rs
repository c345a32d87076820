//! A Bloom filter of a table's keys. It is made from a scan, and made anew when it has filled up.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The keys that one word has when the filter is new, and when it is made anew. One absent key in
/// a hundred then passes.
const KEYS_IN_WORD: (usize, usize) = (1, 5);
/// At most 64 MiB.
const WORDS: (usize, usize) = (1 << 16, 1 << 23);

pub(super) struct Filter {
    seed: u64,
    /// Empty until the first scan has ended.
    words: Vec<u64>,
    added: usize,
    /// The last key of a scan that is under way, and the hashes of all keys so far.
    scan: Option<(Vec<u8>, Vec<u64>)>,
}

impl Default for Filter {
    fn default() -> Self {
        Self {
            seed: fastrand::u64(..),
            words: Vec::new(),
            added: 0,
            scan: Some(Default::default()),
        }
    }
}

/// The word of a hash, and its four bits there.
fn bits(hash: u64, words: usize) -> (usize, u64) {
    let place = usize::try_from(hash >> 32).unwrap_or(0) % words;
    (place, (0..4).fold(0, |mask, step| mask | 1 << (hash >> (6 * step) & 63)))
}

impl Filter {
    pub(super) fn may_have(&self, key: &[u8]) -> bool {
        self.words.is_empty() || {
            let (place, mask) = bits(xxh3_64_with_seed(key, self.seed), self.words.len());
            self.words[place] & mask == mask
        }
    }

    fn set(&mut self, hash: u64) {
        if !self.words.is_empty() {
            let (place, mask) = bits(hash, self.words.len());
            self.words[place] |= mask;
            self.added += 1;
        }
    }

    /// For keys that the table is about to get.
    pub(super) fn add<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]>) {
        for key in keys {
            let hash = xxh3_64_with_seed(key, self.seed);
            self.set(hash);
            self.scan.iter_mut().for_each(|(_, hashes)| hashes.push(hash));
        }
    }

    /// The key after which it wants to be fed. No write of the table may be under way.
    pub(super) fn wants(&mut self) -> Option<Vec<u8>> {
        if self.added > KEYS_IN_WORD.1 * self.words.len() {
            self.scan.get_or_insert_default();
        }
        self.scan.as_ref().map(|(after, _)| after.clone())
    }

    /// Takes the next keys of the scan, in their order.
    pub(super) fn feed<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]>, has_more: bool) {
        let Some((after, hashes)) = &mut self.scan else { return };
        for key in keys {
            hashes.push(xxh3_64_with_seed(key, self.seed));
            key.clone_into(after);
        }
        if let Some((_, hashes)) = self.scan.take_if(|_| !has_more) {
            self.words = vec![0; (hashes.len() / KEYS_IN_WORD.0).clamp(WORDS.0, WORDS.1)];
            hashes.into_iter().for_each(|hash| self.set(hash));
            // One that cannot grow is not scanned for over and over.
            self.added = self.added.min(KEYS_IN_WORD.0 * self.words.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_passes_all_that_the_table_has_and_few_others_also_while_it_is_made_anew() {
        let keys: Vec<_> = (0..500_000_u32).map(u32::to_be_bytes).collect();
        let some = |from: usize, to: usize| keys[from..to].iter().map(|key| &key[..]);
        let passed =
            |filter: &Filter, from, to| some(from, to).filter(|key| filter.may_have(key)).count();
        let mut filter = Filter::default();
        filter.feed(some(10, 20), true);
        filter.add(some(0, 10));
        assert_eq!((filter.wants(), passed(&filter, 20, 30)), (Some(keys[19].into()), 10));
        filter.feed(some(20, 30), false);
        assert_eq!((filter.wants(), passed(&filter, 0, 30)), (None, 30));

        filter.add(some(30, 400_000));
        assert_eq!(filter.wants(), Some(Vec::new()));
        filter.feed(some(0, 400_000), false);
        assert_eq!((filter.wants(), passed(&filter, 0, 400_000)), (None, 400_000));
        assert!(passed(&filter, 400_000, 500_000) < 100);
    }
}
