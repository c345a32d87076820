//! Where in a cluster each identity's account is, so that one shard can say.
//!
//! An identity's pointer is in the partition that its name spreads to. It is written before an
//! account has the identity, so one without a pointer is nobody's. A pointer may outlive its use.

use super::keys;
use super::place::Key;
use crate::model::Identity;
use crate::store::{Batch, Table};

/// The partition that has an identity's pointer, and its key there.
pub(crate) fn pointer(identity: &impl AsRef<[u8]>, partitions: u8) -> (u8, Key) {
    let name = identity.as_ref();
    (keys::spread(name, partitions), (Table::Shared, [keys::POINTER, name].concat()))
}

pub(super) fn point(batch: &mut Batch, identities: &[(Identity, Option<u8>)]) {
    for (identity, to) in identities {
        let (_, (table, key)) = pointer(identity, 1);
        match to {
            Some(partition) => batch.put_encoded(table, &key, &[*partition]),
            None => batch.delete(table, &key),
        }
    }
}
