//! The configuration's `[charging]`.

use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::balance::Overuse;
use crate::files::{Lapse, Retention};
use crate::model::Amount;

const DEFAULT_MAX_SESSIONS: u32 = 10_000;
const DEFAULT_VALIDITY: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Charging {
    pub(super) validity: Option<Spanned<Lapse>>,
    session_timeout: Option<Lapse>,
    duplicate_memory: Option<Lapse>,
    pub(super) record_retention: Option<Spanned<Retention>>,
    max_sessions: Option<std::num::NonZeroU32>,
    pub(crate) overuse: Overuse,
    pub(crate) named_refunds_only: bool,
    pub(crate) low_balance: Option<Amount>,
    pub(crate) failure_handling: Option<FailureHandling>,
    pub(crate) debit_failure_handling: Option<DebitFailureHandling>,
    pub(crate) session_failover: Option<bool>,
}

/// The values are those of Direct-Debiting-Failure-Handling.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DebitFailureHandling {
    TerminateOrBuffer = 0,
    Continue = 1,
}

/// The values are those of Credit-Control-Failure-Handling.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FailureHandling {
    Terminate = 0,
    Continue = 1,
    RetryAndTerminate = 2,
}

impl Charging {
    pub(crate) fn validity(&self) -> Duration {
        match (&self.validity, &self.session_timeout) {
            (Some(validity), _) => validity.get_ref().0,
            (None, Some(timeout)) => {
                (timeout.0 / 2).clamp(Duration::from_secs(1), DEFAULT_VALIDITY)
            }
            (None, None) => DEFAULT_VALIDITY,
        }
    }

    /// Twice the validity unless it is set, as RFC 8506 suggests for its timer Tcc.
    pub(crate) fn session_timeout(&self) -> Duration {
        self.session_timeout.as_ref().map_or_else(|| self.validity() * 2, |lapse| lapse.0)
    }

    pub(crate) fn record_retention(&self) -> Option<Duration> {
        self.record_retention.as_ref().map(|lapse| lapse.get_ref().0)
    }

    pub(crate) fn max_sessions(&self) -> u32 {
        self.max_sessions.map_or(DEFAULT_MAX_SESSIONS, Into::into)
    }

    pub(crate) fn duplicate_memory(&self) -> Duration {
        self.duplicate_memory.as_ref().map_or(Duration::from_secs(3600), |lapse| lapse.0)
    }
}
