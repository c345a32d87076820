//! The fraud rules that fit a line, each with whether it has counted the line as a call.

use std::sync::Arc;

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

use crate::model::Guard;

/// A session is copied and stored with every request, and its rules seldom change. So copies
/// share them, and they are encoded once.
#[derive(Debug, Clone)]
pub(crate) struct Guarded(Arc<Rules>);

#[derive(Debug)]
struct Rules {
    all: Vec<(Guard, bool)>,
    encoded: Vec<u8>,
}

impl Guarded {
    pub(super) fn new(all: Vec<(Guard, bool)>) -> Self {
        let mut encoded = Vec::with_capacity(32 * all.len());
        minicbor::encode(&all, &mut encoded).expect("a vector takes any bytes");
        Self(Arc::new(Rules { all, encoded }))
    }

    pub(super) fn all(&self) -> &[(Guard, bool)] {
        &self.0.all
    }
}

impl<C> Encode<C> for Guarded {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        to.writer_mut().write_all(&self.0.encoded).map_err(encode::Error::write)
    }
}

impl<'b, C> Decode<'b, C> for Guarded {
    fn decode(from: &mut Decoder<'b>, context: &mut C) -> Result<Self, decode::Error> {
        let start = from.position();
        let all = from.decode_with(context)?;
        Ok(Self(Arc::new(Rules { all, encoded: from.input()[start..from.position()].to_vec() })))
    }
}
