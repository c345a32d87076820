//! The files that a cluster's catalog was read from, so that each node can have the same.

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::error::Result;
use super::keys;
use super::queries::Reader;
use crate::store::{Batch, Table};

/// Files to store under their names, and with `None` to delete. Their list has an empty name.
#[derive(Clone, Default, Encode, Decode)]
pub(crate) struct CatalogFiles(#[n(0)] pub(crate) Vec<(String, Option<ByteVec>)>);

fn key(name: &str) -> Vec<u8> {
    [keys::CATALOG_FILE, name.as_bytes()].concat()
}

pub(super) fn keep(batch: &mut Batch, files: CatalogFiles) {
    for (name, bytes) in files.0 {
        match bytes {
            Some(bytes) => batch.put_encoded(Table::Shared, &key(&name), &bytes),
            None => batch.delete(Table::Shared, &key(&name)),
        }
    }
}

impl Reader {
    pub(crate) fn catalog_file(&self, name: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.source().get(Table::Shared, &key(name))?)
    }
}
