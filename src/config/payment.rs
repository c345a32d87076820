//! The configuration's `[payment]`.

use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use crate::files::Lapse;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Payment {
    pub(crate) key_file: PathBuf,
    pub(crate) certificate_file: PathBuf,
    /// Of keys that signed assertions which may still be about.
    #[serde(default)]
    pub(crate) retired_certificate_files: Vec<PathBuf>,
    max_lifetime: Option<Lapse>,
    call_grace: Option<Lapse>,
    #[serde(default)]
    pub(crate) count_towards_limits: bool,
}

impl Payment {
    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.key_file, &mut self.certificate_file]
            .into_iter()
            .chain(&mut self.retired_certificate_files)
    }

    pub(crate) fn max_lifetime(&self) -> Duration {
        self.max_lifetime.as_ref().map_or(Duration::from_secs(86_400), |lapse| lapse.0)
    }

    /// A server without the section can still carry token calls.
    pub(crate) fn call_grace(section: Option<&Self>) -> Duration {
        section
            .and_then(|own| own.call_grace.as_ref())
            .map_or(Duration::from_secs(120), |lapse| lapse.0)
    }
}
