//! Shares out the process's file descriptors, so that connections cannot take those of the store.

use std::sync::OnceLock;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For what has no limit of its own: listeners, the journal, the log, a catalog that is being read.
const RESERVED: usize = 64;

/// How many there are to share, and how many all parts together would like.
static SUPPLY: OnceLock<(usize, usize)> = OnceLock::new();

/// Raises the process's limit as far as it may. `wanted` is the sum of what [`share`] will be
/// asked for. If that does not fit, it gives the limit that is needed.
pub(crate) fn plan(wanted: usize) -> Option<usize> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok());
    let supply = limit.unwrap_or(usize::MAX).saturating_sub(RESERVED).min(wanted);
    let _ = SUPPLY.set((supply, wanted));
    (supply < wanted).then_some(wanted + RESERVED)
}

/// How many a part may have open. If there are too few, all are cut in proportion.
pub(crate) fn share(wanted: usize) -> usize {
    SUPPLY.get().map_or(wanted, |(supply, all)| (wanted * supply / all).max(1))
}
