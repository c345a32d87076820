//! `tariffa serve` and `tariffa asterisk`, which run until they are told to stop.

use anyhow::Result;
use clap::Args;

use super::Global;
use crate::config::{GatewayConfig, LogFormat};
use crate::server::{Server, block_on, run_gateway, start_log};

#[derive(Args)]
pub(super) struct Serve {
    /// How to write the log, in place of what the configuration says
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

impl Serve {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let config = global.load()?;
        let format = self.log_format.unwrap_or(if global.json {
            LogFormat::Json
        } else {
            config.log.format
        });
        start_log(format, config.log.level.into());
        block_on(async { Server::start(config).await?.run().await })
    }
}

pub(super) fn asterisk(global: &Global) -> Result<()> {
    let config = GatewayConfig::load(&global.config)?;
    start_log(config.log.format, config.log.level.into());
    run_gateway(config)
}
