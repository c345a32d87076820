//! How many connections a listener takes, and from whom.

use std::net::IpAddr;
use std::sync::{Arc, Weak};

use crate::host::descriptors;

/// Connections from addresses on the allow-list.
const PEERS: usize = 512;
/// Connections from other addresses, which last only until they have been told no.
const STRANGERS: usize = 16;
pub(crate) const CONNECTIONS: usize = PEERS + STRANGERS;
/// The last eighth of the peers' places is for addresses that have fewer than this.
const FEW: usize = 4;

/// It is free again when this is dropped.
pub(super) type Place = Arc<IpAddr>;

pub(super) struct Places {
    /// Those of strangers and of peers, each with how many there may be.
    taken: [(Vec<Weak<IpAddr>>, usize); 2],
}

impl Places {
    pub(super) fn new() -> Self {
        Self { taken: [STRANGERS, PEERS].map(|most| (Vec::new(), descriptors::share(most))) }
    }

    pub(super) fn take(&mut self, from: IpAddr, is_listed: bool) -> Option<Place> {
        let (taken, most) = &mut self.taken[usize::from(is_listed)];
        taken.retain(|place| place.strong_count() > 0);
        let own = taken.iter().filter_map(Weak::upgrade).filter(|other| **other == from).count();
        let place = (taken.len() < if own < FEW { *most } else { *most - *most / 8 })
            .then(|| Arc::new(from))?;
        taken.push(Arc::downgrade(&place));
        Some(place)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_leaves_places_for_the_others() {
        let mut places = Places::new();
        let mut fill = |last: u8, is_listed| {
            std::iter::from_fn(|| places.take([10, 0, 0, last].into(), is_listed)).collect()
        };
        let mut taken: Vec<Vec<_>> = (0..18).map(|last| fill(last, true)).collect();
        let counts: Vec<_> = taken.iter().map(Vec::len).collect();
        assert_eq!(counts, [&[448][..], &[4; 16], &[0]].concat());
        taken.pop();
        taken.pop();
        assert_eq!([fill(99, true).len(), fill(99, false).len()], [4, 14]);
    }
}
