//! What a client needs done otherwise than RFC 8506 would allow.

use std::time::Duration;

use minicbor::{Decode, Encode};

/// The default is a client that does all that the standard asks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub(crate) struct Dialect {
    /// It is told of no last grant, and so of no redirect. It asks until it is refused.
    #[n(0)]
    pub(crate) no_final_units: bool,
    /// It is never asked to report.
    #[n(1)]
    pub(crate) no_reauthorisation: bool,
    /// Its grants of volume end where a band does.
    #[n(2)]
    pub(crate) no_tariff_change: bool,
    /// A service that is not charged gets grants too.
    #[n(3)]
    pub(crate) free_grants: bool,
    /// It keeps what is left of a grant, and adds the next to that.
    #[n(4)]
    pub(crate) adds_grants: bool,
    /// It lets services draw on each other's grants.
    #[n(5)]
    pub(crate) pools: bool,
}

/// All that is set for one client.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Needs {
    pub(crate) dialect: Dialect,
    /// Its sessions outlive a change of its Origin-State-Id.
    pub(crate) ignores_state: bool,
    /// Our clock takes the place of the times that it names.
    pub(crate) ignores_timestamps: bool,
    /// How long the refusal of a session's first request is held back.
    pub(crate) refusal_delay: Duration,
}
