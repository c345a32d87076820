//! `tariffa federation maps`.

use anyhow::Result;
use clap::Args;

use super::listing::Listing;
use super::output::{self, Output, text};
use super::remote::{Remote, escaped};

#[derive(Args)]
pub(super) struct Maps {
    realm: String,
    /// Print the map of this service
    service: Option<String>,
    /// The called number that the map is for
    #[arg(long, value_name = "NUMBER", requires = "service")]
    called: Option<String>,
    /// The site that the map is for
    #[arg(long, requires = "service")]
    site: Option<String>,
}

impl Maps {
    pub(super) fn run(self, remote: &Remote, show: Output) -> Result<()> {
        let path = format!("/v1/federation/{}/their-maps", escaped(&self.realm));
        let Some(service) = &self.service else {
            let (path, none) = (&format!("{path}?"), "No charged services.");
            let columns = &["service", "called", "site", "other_conditions", "unit", "reason"];
            return Listing { path, most: None, columns, none }.print(remote, show);
        };
        let named = [("called", &self.called), ("site", &self.site)].into_iter();
        let query: Vec<String> = named
            .filter_map(|(key, value)| Some(format!("{key}={}", escaped(value.as_ref()?))))
            .collect();
        let map = remote.get(&format!("{path}/{}?{}", escaped(service), query.join("&")))?;
        show.show(&map, |map| match map["stm"].as_str() {
            Some(_) => output::lines(&map["stm"]),
            None => format!("No map can express the tariff: {}.", text(&map["reason"])),
        });
        Ok(())
    }
}
