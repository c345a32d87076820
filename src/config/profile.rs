//! Profiles: what known clients need, as defaults for the keys of their rules.

use std::time::Duration;

use serde::Deserialize;

use crate::model::{Dialect, Needs};

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Profile {
    Open5gs,
    Kamailio,
    Magma,
}

impl Profile {
    /// `docs/diameter.md` gives the reasons.
    pub(super) fn needs(self) -> Needs {
        let usual = Dialect { free_grants: true, ..Dialect::default() };
        match self {
            Self::Open5gs => Needs {
                dialect: Dialect {
                    no_final_units: true,
                    no_reauthorisation: true,
                    no_tariff_change: true,
                    ..usual
                },
                refusal_delay: Duration::from_millis(50),
                ..Needs::default()
            },
            Self::Kamailio => {
                Needs { dialect: Dialect { no_final_units: true, ..usual }, ..Needs::default() }
            }
            Self::Magma => Needs {
                dialect: Dialect { no_tariff_change: true, adds_grants: true, ..usual },
                ignores_state: true,
                ..Needs::default()
            },
        }
    }
}
