//! What is wrong with a message, in the terms that its answer needs.

use super::avp::{self, Code};
use super::message::{AVP_MANDATORY, AVP_VENDOR};
use super::{Avp, Builder, Dictionary, Message, result};

/// An offending AVP longer than this goes back without its data, to keep the answer short.
const ECHOED_BYTES: usize = 1024;

#[derive(Debug, Clone, thiserror::Error)]
#[error("{cause} ({result})")]
pub(crate) struct Fault {
    pub(crate) result: u32,
    cause: Box<str>,
    /// The header and data for Failed-AVP.
    failed: Option<Box<(Avp<'static>, Vec<u8>)>>,
}

impl Fault {
    #[cold]
    pub(crate) fn new(result: u32, cause: impl Into<String>) -> Self {
        Self { result, cause: cause.into().into(), failed: None }
    }

    #[cold]
    pub(crate) fn about(result: u32, avp: Avp<'_>, cause: &str) -> Self {
        let data = if avp.data.len() <= ECHOED_BYTES { avp.data.to_vec() } else { Vec::new() };
        let header = Avp { code: avp.code, flags: avp.flags, vendor: avp.vendor, data: &[] };
        Self {
            result,
            cause: format!("{}: {cause}", Dictionary::built_in().name(&avp)).into(),
            failed: Some((header, data).into()),
        }
    }

    pub(crate) fn unsupported(request: &Message) -> Self {
        Self::new(
            result::COMMAND_UNSUPPORTED,
            format!("command {} is not served here", request.header.command),
        )
    }

    #[cold]
    pub(crate) fn invalid(avp: Avp<'_>, cause: &str) -> Self {
        Self::about(result::INVALID_AVP_VALUE, avp, cause)
    }

    /// Failed-AVP gets zeros of the least length that the type allows (RFC 6733, 7.5).
    fn with_zeros(result: u32, avp: Avp<'_>, cause: &str) -> Self {
        let zeros = vec![0; Dictionary::built_in().least_bytes(&avp)];
        Self::about(result, Avp { data: &zeros, ..avp }, cause)
    }

    #[cold]
    pub(super) fn length(avp: Avp<'_>) -> Self {
        Self::with_zeros(result::INVALID_AVP_LENGTH, avp, "its length is wrong")
    }

    #[cold]
    pub(super) fn missing(Code { code, vendor, .. }: Code) -> Self {
        let flags = AVP_MANDATORY | if vendor == 0 { 0 } else { AVP_VENDOR };
        Self::with_zeros(
            result::MISSING_AVP,
            Avp { code, flags, vendor, data: &[] },
            "it is missing",
        )
    }

    /// Adds Error-Message and Failed-AVP to an answer.
    pub(crate) fn explain(&self, answer: &mut Builder) {
        answer.bytes(avp::ERROR_MESSAGE, &*self.cause);
        if let Some((header, data)) = self.failed.as_deref() {
            answer.group(avp::FAILED_AVP, |failed| {
                failed.copy(Avp { data, ..*header });
            });
        }
    }
}
