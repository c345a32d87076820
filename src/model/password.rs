//! A subscriber's password, on its way to the store and in it.

use std::fmt;

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

#[derive(Clone, PartialEq, Encode, Decode)]
pub(crate) enum Password {
    /// As the operator has typed it. The empty one takes a password away. No account stores this.
    #[n(0)]
    Typed(#[n(0)] String),
    #[n(1)]
    Sealed(#[n(0)] ByteVec),
}

impl Password {
    /// PAP carries no more.
    const BYTES: usize = 128;

    pub(crate) fn typed(text: &str) -> Result<Self, String> {
        match text.len() > Self::BYTES || text.contains(char::is_control) {
            true => Err(format!(
                "a password has at most {} bytes, and no control characters",
                Self::BYTES
            )),
            false => Ok(Self::Typed(text.into())),
        }
    }

    pub(crate) fn is_sealed(&self) -> bool {
        matches!(self, Self::Sealed(_))
    }

    /// Only one that is on its way to the server is ever written out.
    pub(crate) fn is_unsaid(own: &Option<Box<Self>>) -> bool {
        own.as_deref().is_none_or(Self::is_sealed)
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(a password)")
    }
}

impl Serialize for Password {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Typed(text) => to.serialize_str(text),
            Self::Sealed(_) => to.serialize_none(),
        }
    }
}

impl<'de> Deserialize<'de> for Password {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        // The usual error would quote the value.
        let text =
            String::deserialize(from).map_err(|_| de::Error::custom("a password is a string"))?;
        Self::typed(&text).map_err(de::Error::custom)
    }
}
