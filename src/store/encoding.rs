//! Encoding a value into room that is there already.
//!
//! A session has some 300 numbers. To ask at each whether a buffer must grow costs more than to write it.

use std::convert::Infallible;

use minicbor::{Encode, Encoder, encode};

/// A larger value is encoded twice.
const USUAL_BYTES: usize = 1024;

/// Counts what does not fit.
struct Room<'a> {
    bytes: &'a mut [u8],
    wanted: usize,
}

impl encode::Write for Room<'_> {
    type Error = Infallible;

    #[inline]
    fn write_all(&mut self, more: &[u8]) -> Result<(), Infallible> {
        let end = self.wanted.wrapping_add(more.len());
        if let Some(room) = self.bytes.get_mut(self.wanted..end) {
            room.copy_from_slice(more);
        }
        self.wanted = end;
        Ok(())
    }
}

pub(crate) fn append<T: Encode<()>>(to: &mut Vec<u8>, value: &T) {
    let start = to.len();
    to.resize(start + USUAL_BYTES, 0);
    loop {
        let mut encoder = Encoder::new(Room { bytes: &mut to[start..], wanted: 0 });
        encoder.encode(value).expect("writing to memory cannot fail");
        let end = start + encoder.writer().wanted;
        let has_fitted = end <= to.len();
        to.resize(end, 0);
        if has_fitted {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_of_any_size_is_encoded_whole() {
        for length in [0, 1, 1020, 1021, 1022, 70_000] {
            let (text, mut bytes) = ("x".repeat(length), vec![7]);
            append(&mut bytes, &text);
            assert_eq!(bytes, [vec![7], minicbor::to_vec(&text).unwrap()].concat());
        }
    }
}
