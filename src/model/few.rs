//! A list that mostly has one item, and is copied with every request.

use std::ops::{Deref, DerefMut};

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use smallvec::SmallVec;

/// Its first item stands in the value itself. It is stored as any list is.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Few<T>(SmallVec<[T; 1]>);

impl<T: Copy> Few<T> {
    pub(crate) fn repeat(item: T, count: usize) -> Self {
        Self(SmallVec::from_elem(item, count))
    }
}

impl<T: Copy> Clone for Few<T> {
    fn clone(&self) -> Self {
        Self(match self.0[..] {
            [only] => SmallVec::from_buf([only]),
            _ => SmallVec::from_slice(&self.0),
        })
    }
}

impl<T> Deref for Few<T> {
    type Target = SmallVec<[T; 1]>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> DerefMut for Few<T> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<C, T: Encode<C>> Encode<C> for Few<T> {
    fn encode<W: encode::Write>(
        &self,
        to: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        self.0[..].encode(to, context)
    }
}

impl<'b, C, T: Decode<'b, C>> Decode<'b, C> for Few<T> {
    fn decode(from: &mut Decoder<'b>, context: &mut C) -> Result<Self, decode::Error> {
        from.array_iter_with(context)?.collect::<Result<_, _>>().map(Self)
    }
}
