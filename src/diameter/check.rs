//! Checking a message by a dictionary.

use super::dictionary::Format;
use super::{Avp, Avps, DEPTH, Dictionary, Fault, Message, avp, result};

impl Dictionary {
    /// Finds the first AVP that is malformed, too deep, or mandatory and unknown. Unless `strict`,
    /// a vendor's AVP and whatever it holds need only be well-formed.
    pub(crate) fn check(&self, message: &Message, strict: bool) -> Result<(), Fault> {
        self.check_level(message.avps(), 1, strict, false)
    }

    fn check_level(
        &self,
        mut avps: Avps<'_>,
        depth: usize,
        strict: bool,
        lenient: bool,
    ) -> Result<(), Fault> {
        while let Some(next) = avps.try_next() {
            let avp = next.map_err(Fault::length)?;
            if depth > DEPTH {
                return Err(Fault::invalid(
                    Avp { data: &[], ..avp },
                    &format!("it is nested more than {DEPTH} deep"),
                ));
            }
            let lenient = lenient || (!strict && avp.vendor != 0);
            match self.format(&avp) {
                // What a proxy keeps for itself, or quotes, is not ours to understand.
                Some(Format::Grouped) => {
                    let foreign = avp.is(avp::PROXY_INFO) || avp.is(avp::FAILED_AVP);
                    self.check_level(avp.group(), depth + 1, strict, lenient || foreign)?;
                }
                _ if lenient => {}
                Some(format)
                    if format.fixed_bytes().is_some_and(|bytes| bytes != avp.data.len()) =>
                {
                    return Err(Fault::length(avp));
                }
                None if avp.is_mandatory() => {
                    return Err(Fault::about(
                        result::AVP_UNSUPPORTED,
                        avp,
                        "it is mandatory, but unknown here",
                    ));
                }
                _ => {}
            }
        }
        Ok(())
    }
}
