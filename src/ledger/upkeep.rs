//! When the latest backup and the latest audit were made.

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::base::Base;
use super::error::Result;
use super::queries::Reader;
use crate::model::Time;
use crate::store::Table;

/// The number is its key.
#[derive(Debug, Clone, Copy, Encode, Decode)]
#[cbor(index_only)]
pub(crate) enum Chore {
    #[n(0)]
    Backup = 0,
    #[n(1)]
    Audit = 1,
}

#[derive(Debug, Clone, Copy, Encode, Decode, Serialize, ToSchema)]
pub(crate) struct ChoreDone {
    #[n(0)]
    pub(crate) time: Time,
    /// What an audit has found.
    #[n(1)]
    pub(crate) problems: u64,
}

pub(super) fn note(base: &mut Base, chore: Chore, done: ChoreDone) {
    base.batch.put(Table::Upkeep, &[chore as u8], &done);
}

impl Reader {
    pub(crate) fn latest(&self, chore: Chore) -> Result<Option<ChoreDone>> {
        Ok(self.store().load(Table::Upkeep, &[chore as u8])?)
    }
}
