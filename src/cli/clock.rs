//! `tariffa clock`.

use anyhow::Result;
use clap::Args;
use serde_json::Value;
use ureq::http::Method;

use super::Global;
use super::output::time;

#[derive(Args)]
pub(super) struct Clock {
    /// The system clock is right: go by it, and charge the fees that are due by it
    #[arg(long)]
    confirm: bool,
}

impl Clock {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let remote = global.remote()?;
        let clock = match self.confirm {
            true => remote.send(Method::POST, "/v1/clock/confirmations", None, &Value::Null)?,
            false => remote.get("/v1/clock")?,
        };
        global.output().show(&clock, |clock| {
            let [own, system] = ["time", "system_time"].map(|key| time(&clock[key]));
            if clock["confirmed"] == true {
                return format!("The server goes by the system clock, which says {own}.");
            }
            format!(
                "The system clock has jumped to {system}. The server goes on from {own}.\n\
                Set the system clock right or, if it is right, run: tariffa clock --confirm"
            )
        });
        Ok(())
    }
}
