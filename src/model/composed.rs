//! How a running composite stands for one service: all that its rules go by.

use minicbor::{Decode, Encode};

use super::{SessionId, limits};

/// A roamer's home sends it to the visited side.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Composed {
    #[n(0)]
    pub(crate) service: String,
    #[n(1)]
    pub(crate) id: SessionId,
    /// The composite's id in the catalog.
    #[n(2)]
    pub(crate) name: String,
    #[n(3)]
    pub(crate) active: Vec<String>,
    /// Who delivers the service's component, and its charging key.
    #[n(4)]
    pub(crate) operator: Option<String>,
    #[n(5)]
    pub(crate) key: Option<String>,
}

impl Composed {
    /// Whether what is stored of it is within the limits.
    pub(crate) fn is_sound(&self) -> bool {
        self.id.as_ref().len() <= limits::SESSION_ID_BYTES
    }
}
