//! What a process sets up once: its threads, its file descriptors and its log.

use std::io::IsTerminal;

use anyhow::{Context, Result};
use tracing::Level;

use crate::config::{Config, LogFormat};
use crate::host::descriptors;
use crate::store::Rocks;
use crate::{api, diameter, discovery};

pub(crate) fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Runtime::new().context("cannot start threads")?.block_on(work)
}

pub(super) fn share_descriptors(config: &Config) {
    let Config { diameter: own, http, federation, .. } = config;
    let for_diameter =
        own.listen.get_ref().len() + own.tls.as_ref().map_or(0, |tls| tls.listen.len());
    let for_http = 1 + usize::from(http.tls.is_some()) + usize::from(federation.listen.is_some());
    let wanted = Rocks::FILES
        + for_diameter * diameter::CONNECTIONS
        + for_http * api::CONNECTIONS
        + usize::from(config.discovery.listen.is_some()) * discovery::CONNECTIONS
        + 2 * (api::HOOK_CALLS + federation.peer.len());
    if let Some(needed) = descriptors::plan(wanted) {
        tracing::warn!(
            needed,
            "the limit of open files is too low, so fewer connections are taken"
        );
    }
}

pub(crate) fn start_log(format: LogFormat, level: Level) {
    let log = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_max_level(level)
        .with_target(false)
        .log_internal_errors(false);
    match format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
}
