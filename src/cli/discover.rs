//! `tariffa discover`.

use anyhow::{Result, bail};
use clap::Args;

use super::Global;
use super::output::{self, items};
use super::remote::escaped;

#[derive(Args)]
pub(super) struct Discover {
    /// The called number
    number: String,
    /// How long the call is expected to last
    #[arg(long, value_name = "N", default_value_t = 180)]
    seconds: u32,
}

impl Discover {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let ranked = global.remote()?.get(&format!(
            "/v1/discovery/providers?number={}&seconds={}",
            escaped(&self.number),
            self.seconds
        ))?;
        if items(&ranked["items"]).is_empty() && !global.json {
            bail!("no known provider has a price for {}", self.number);
        }
        global.output().show(&ranked, |ranked| {
            output::columns(items(&ranked["items"]), &["provider", "route", "price"])
        });
        Ok(())
    }
}
