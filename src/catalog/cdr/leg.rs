//! One call of a CDR file.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::model::{Amount, Time};

pub(super) const HOUR: Duration = Duration::from_secs(3600);

/// An answered call.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Leg {
    /// In its file.
    pub(crate) line: usize,
    /// The same for the same leg in any file.
    pub(crate) key: String,
    /// An account's id or an identity. Without it, the caller's number names the account.
    pub(crate) user: Option<String>,
    pub(crate) calling: Option<String>,
    pub(crate) called: String,
    pub(crate) answered: Time,
    /// How long it rang before.
    pub(crate) ringing: u64,
    /// Its time is in the hour that comes twice when the clocks go back, and may be an hour later.
    pub(crate) ambiguous: bool,
    pub(crate) seconds: u64,
    pub(crate) trunk_group: Option<String>,
    /// What a carrier bills for it in the currency, and by how much rounding may have raised that.
    #[serde(skip)]
    pub(crate) cost: Option<[Amount; 2]>,
}

impl Leg {
    pub(crate) fn started(&self) -> Time {
        self.answered.less_seconds(self.ringing)
    }

    /// The times at which it may have been answered.
    pub(crate) fn times(&self) -> impl Iterator<Item = Time> {
        [self.answered].into_iter().chain(self.ambiguous.then(|| self.answered + HOUR))
    }
}
