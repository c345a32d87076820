//! Arguments and results as bytes, for a command that travels or waits.

use minicbor::{Decode, Encode};

use super::error::{LedgerError, Result};

pub(crate) trait Portable: Encode<()> + for<'b> Decode<'b, ()> + Send + 'static {}

impl<T: Encode<()> + for<'b> Decode<'b, ()> + Send + 'static> Portable for T {}

pub(crate) fn pack(value: &impl Portable) -> Vec<u8> {
    minicbor::to_vec(value).expect("writing to memory cannot fail")
}

pub(crate) fn unpack<T: Portable>(bytes: &[u8]) -> Result<T> {
    minicbor::decode(bytes)
        .map_err(|error| LedgerError::Unavailable(format!("a node is not understood: {error}")))
}
