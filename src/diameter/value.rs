//! Reading an AVP's value, with a [`Fault`] for one that is missing or malformed.

use super::avp::Code;
use super::message::UNIX_EPOCH;
use super::{Avp, Avps, Fault, result};

impl<'a> Avps<'a> {
    pub(crate) fn require(self, code: Code) -> Result<Avp<'a>, Fault> {
        self.get(code).ok_or_else(|| Fault::missing(code))
    }

    pub(crate) fn u32(self, code: Code) -> Result<Option<u32>, Fault> {
        self.get(code).map(Avp::u32).transpose()
    }

    pub(crate) fn u64(self, code: Code) -> Result<Option<u64>, Fault> {
        self.get(code).map(Avp::u64).transpose()
    }

    /// Reads every AVP with that code, of which there may be `most`.
    pub(crate) fn at_most<T>(
        self,
        code: Code,
        most: usize,
        read: impl Fn(Avp<'a>) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        let mut all = Vec::new();
        for avp in self.each(code) {
            if all.len() == most {
                let cause = format!("there are more than {most}");
                return Err(Fault::about(result::AVP_OCCURS_TOO_MANY_TIMES, avp, &cause));
            }
            all.push(read(avp)?);
        }
        Ok(all)
    }
}

impl<'a> Avp<'a> {
    fn array<const N: usize>(self) -> Result<[u8; N], Fault> {
        self.data.try_into().map_err(|_| Fault::length(self))
    }

    pub(crate) fn u32(self) -> Result<u32, Fault> {
        self.array().map(u32::from_be_bytes)
    }

    pub(crate) fn u64(self) -> Result<u64, Fault> {
        self.array().map(u64::from_be_bytes)
    }

    pub(crate) fn text(self) -> Result<&'a str, Fault> {
        str::from_utf8(self.data).map_err(|_| Fault::invalid(self, "it is not UTF-8"))
    }

    /// Seconds since 1970. Values with the top bit clear count from 2036 (RFC 6733, 4.3.1).
    pub(crate) fn time(self) -> Result<i64, Fault> {
        let seconds = self.u32()?;
        let era = if seconds >> 31 == 0 { 1 << 32 } else { 0 };
        Ok(i64::from(seconds) + era - UNIX_EPOCH)
    }
}
