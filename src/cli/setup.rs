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
use super::remote::reachable;
use super::starter::{self, File, Starter};

pub(super) const CONFIG_FILE: &str = "tariffa.toml";
pub(super) const TOKEN_FILE: &str = "admin.token";
pub(super) const DIAMETER: &str = "127.0.0.1:3868";
pub(super) const HTTP: &str = "127.0.0.1:8080";

const CONFIG: &str = include_str!("../../config/tariffa.toml");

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
    /// Start from a catalog for this kind of operator, in a real currency [default: the demo's, in virtual units]
    #[arg(long = "for", value_name = "KIND")]
    pub(super) starter: Option<Starter>,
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
                        let catalog = self.starter.map_or("the demo's catalog", Starter::description);
            let others = match self.starter {
                Some(_) => "",
                None => "\nFor prices in a real currency, use --for voip, --for mobile or --for campus with another folder.",
            };
            format!("Wrote {config}, {catalog}, and a new admin token in {token}.\nStart the server with: tariffa serve --config {config}{others}")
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
        let (server, secret) = (reachable(self.diameter).to_string(), random_word()?);
        let mut files = self.starter.map_or_else(starter::demo, |own| own.files(&server, &secret));
        let config = self.starter.map_or(config.clone(), |own| own.configure(&config));
        files.extend([
            File::secret(TOKEN_FILE, random_word()? + "\n"),
            File::open(CONFIG_FILE, config),
        ]);
        if let Some(path) =
            files.iter().map(|own| self.folder.join(own.name)).find(|path| path.exists())
        {
            bail!(
                "{} exists already, so nothing was written; choose another folder",
                path.display()
            );
        }
        for File { name, text, mode } in files {
            let path = self.folder.join(name);
            create(&path, &text, mode)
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
