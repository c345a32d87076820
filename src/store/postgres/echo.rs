//! What a partition's tables have got since the last step of its move, if it is moving.

use std::sync::Mutex;

use super::lock;
use crate::store::batch::Change;
use crate::store::{Batch, Result, StoreError};

/// A move is given up when the new shard has fallen behind by so many bytes.
const ECHO_BYTES: usize = 256 << 20;

#[derive(Default)]
pub(super) struct Echo(Mutex<Option<Batch>>);

impl Echo {
    pub(super) fn begin(&self) {
        *lock(&self.0) = Some(Batch::default());
    }

    pub(super) fn hear<'a>(&self, changes: impl Iterator<Item = Change<'a>>) {
        let mut echo = lock(&self.0);
        if let Some(batch) = &mut *echo {
            changes.for_each(|change| batch.push(change));
        }
        echo.take_if(|batch| batch.bytes().len() > ECHO_BYTES);
    }

    pub(super) fn take(&self) -> Result<Batch> {
        let behind = || StoreError("the new shard cannot keep up".into());
        lock(&self.0).as_mut().map(std::mem::take).ok_or_else(behind)
    }
}
