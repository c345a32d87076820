//! `tariffa init`: the shipped set-up, written to a folder.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use serde_json::json;

use super::output::Output;

pub(super) const CONFIG_FILE: &str = "tariffa.toml";
pub(super) const TOKEN_FILE: &str = "admin.token";
pub(super) const DIAMETER: &str = "127.0.0.1:3868";
pub(super) const HTTP: &str = "127.0.0.1:8080";

const CONFIG: &str = include_str!("../../config/tariffa.toml");
const CATALOG: &[(&str, &str)] = &[
    ("catalog/abroad.toml", include_str!("../../config/catalog/abroad.toml")),
    ("catalog/fraud.toml", include_str!("../../config/catalog/fraud.toml")),
    ("catalog/offers.toml", include_str!("../../config/catalog/offers.toml")),
    ("catalog/services.toml", include_str!("../../config/catalog/services.toml")),
    ("catalog/tv.toml", include_str!("../../config/catalog/tv.toml")),
    ("catalog/world.csv", include_str!("../../config/catalog/world.csv")),
];

#[derive(Args)]
pub(super) struct Init {
    /// The folder to write to; it is made if need be
    #[arg(value_name = "DIR")]
    pub(super) folder: PathBuf,
    /// Where to listen for Diameter
    #[arg(long, value_name = "ADDRESS", default_value = DIAMETER)]
    pub(super) diameter: SocketAddr,
    /// Where to listen for HTTP
    #[arg(long, value_name = "ADDRESS", default_value = HTTP)]
    pub(super) http: SocketAddr,
}

/// Random bytes from the system, in hexadecimal.
pub(super) fn random_word() -> Result<String> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).context("the system gives no random numbers")?;
    Ok(hex::encode(bytes))
}

impl Init {
    pub(super) fn run(self, output: Output) -> Result<()> {
        self.write()?;
        let (config, token) = (self.folder.join(CONFIG_FILE), self.folder.join(TOKEN_FILE));
        let (config, token) = (config.display().to_string(), token.display().to_string());
        output.show(&json!({ "config": config, "token_file": token }), |_| {
            format!("Wrote {config}, a catalog, and a new admin token in {token}.\nStart the server with: tariffa serve --config {config}")
        });
        Ok(())
    }

    pub(super) fn write(&self) -> Result<()> {
        let config = CONFIG
            .replace(
                &format!("listen = [\"{DIAMETER}\"]"),
                &format!("listen = [\"{}\"]", self.diameter),
            )
            .replace(&format!("listen = \"{HTTP}\""), &format!("listen = \"{}\"", self.http));
        let token = random_word()? + "\n";
        let files = || {
            CATALOG.iter().copied().chain([(TOKEN_FILE, token.as_str()), (CONFIG_FILE, &config)])
        };
        if let Some(path) =
            files().map(|(name, _)| self.folder.join(name)).find(|path| path.exists())
        {
            bail!(
                "{} exists already, so nothing was written; choose another folder",
                path.display()
            );
        }
        for (name, text) in files() {
            let path = self.folder.join(name);
            create(&path, text, if name == TOKEN_FILE { 0o600 } else { 0o644 })
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

pub(super) fn create(path: &Path, text: &str, mode: u32) -> std::io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    OpenOptions::new()
        .write(true)
        .create_new(true)
        .mode(mode)
        .open(path)?
        .write_all(text.as_bytes())
}
