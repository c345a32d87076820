//! `tariffa demo`: a real server, real Diameter, and a few charges to look at.

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use serde_json::{Value, json};
use tokio::task::block_in_place;
use ureq::http::Method;

use super::call::{self, Call};
use super::output::{self, items, say, text};
use super::remote::Remote;
use super::setup::{self, Init};
use super::{account, records};
use crate::config::Config;
use crate::diameter::credit;
use crate::model::Amount;
use crate::server::{self, Server};

/// Id, number and balance.
const USERS: [(&str, &str, &str); 3] =
    [("ada", "+41790000001", "100"), ("bob", "+41790000002", "22"), ("cy", "+41790000003", "60")];
const CALLED: &str = "+41440000000";

#[derive(Args)]
pub(super) struct Demo {
    /// Where the set-up and its data are kept
    #[arg(long = "dir", value_name = "DIR", default_value = "tariffa-demo")]
    folder: PathBuf,
    /// Where to listen for Diameter, when the set-up is first written [default: port 3868, if free]
    #[arg(long, value_name = "ADDRESS")]
    diameter: Option<SocketAddr>,
    /// Where to listen for HTTP, when the set-up is first written [default: port 8080, if free]
    #[arg(long, value_name = "ADDRESS")]
    http: Option<SocketAddr>,
}

/// The usual address, or another port if something listens there.
fn free(usual: &str) -> Result<SocketAddr> {
    Ok(TcpListener::bind(usual).or_else(|_| TcpListener::bind("127.0.0.1:0"))?.local_addr()?)
}

impl Demo {
    pub(super) fn run(self) -> Result<()> {
        let file = self.folder.join(setup::CONFIG_FILE);
        if !file.exists() {
            let diameter = self.diameter.map_or_else(|| free(setup::DIAMETER), Ok)?;
            Init {
                folder: self.folder,
                starter: None,
                diameter,
                http: self.http.map_or_else(|| free(setup::HTTP), Ok)?,
            }
            .write()?;
        }
        let config = Config::load(&file)?;
        server::start_log(config.log.format, tracing::Level::WARN);
        server::block_on(async {
            let server = Server::start(config).await?;
            if let Err(error) = show(&server.config, &file).await {
                server.stop().await;
                return Err(error);
            }
            server.run().await
        })
    }
}

/// Makes the users, or brings them back to their first balance.
fn fund_users(remote: &Remote) -> Result<()> {
    for (id, number, balance) in USERS {
        let path = format!("/v1/accounts/{id}");
        let account = remote.send(
            Method::PUT,
            &path,
            None,
            &json!({ "identities": [number, format!("sip:{id}@a.example")] }),
        )?;
        let amount = balance.parse::<Amount>()? - text(&account["balance"]).parse()?;
        if !amount.is_zero() {
            let route = if amount > Amount::ZERO { "topups" } else { "adjustments" };
            remote.send(
                Method::POST,
                &format!("{path}/{route}"),
                Some(&setup::random_word()?),
                &json!({ "amount": amount, "reason": "demo" }),
            )?;
        }
    }
    Ok(())
}

/// A composite: the broker speaks HTTP, and the film is one Diameter session.
async fn watch_film(config: &Config, remote: &Remote, viewer: &str) -> Result<()> {
    let id = setup::random_word()?;
    let broker = |method, path: &str, body: &Value| {
        block_in_place(|| remote.send(method, &format!("/v1/composites{path}"), None, body))
    };
    broker(
        Method::POST,
        "",
        &json!({ "id": id, "account": "cy", "composite": "tv", "components": ["film", "adverts"] }),
    )?;
    let mut film = Call {
        user: viewer.parse()?,
        seconds: None,
        octets: None,
        events: None,
        called: None,
        details: call::Details::default(),
    };
    film.details.context = Some("film@a.example".into());
    let mut film = film.prepare(config).await?;
    film.send(credit::INITIAL, None, None).await?;
    let adverts = format!("/{id}/components/adverts");
    for (method, path, kind, seconds) in [
        (Method::DELETE, &adverts, credit::UPDATE, 600),
        (Method::PUT, &adverts, credit::UPDATE, 300),
        (Method::DELETE, &format!("/{id}"), credit::TERMINATION, 720),
    ] {
        broker(method, path, &Value::Null)?;
        film.send(kind, None, Some(seconds)).await?;
    }
    film.client.close().await;
    let record =
        &block_in_place(|| remote.get("/v1/records?account=cy&order=newest&limit=1"))?["items"][0];
    let lines = output::columns(
        items(&record["lines"]),
        &["service", "provider", "tariff", "used", "amount"],
    );
    say(format_args!(
        "Cy watches a film, turns its adverts off, and later on again. One record, for {}:\n{lines}\n",
        text(&record["amount"])
    ));
    Ok(())
}

async fn show(config: &Config, file: &Path) -> Result<()> {
    let remote = Remote::new(config)?;
    block_in_place(|| fund_users(&remote))?;
    let [(_, ada, _), (_, bob, _), (_, cy, _)] = USERS;
    let mut charged = 0;
    for (story, user, seconds, events) in [
        ("Ada has 100, and calls for 130 s:", ada, Some(130), None),
        ("Ada sends two messages:", ada, None, Some(2)),
        ("Bob has 22, and would talk for ten minutes:", bob, Some(600), None),
        ("Bob tries again:", bob, Some(60), None),
    ] {
        let call = Call {
            user: user.parse()?,
            seconds,
            octets: None,
            events,
            called: Some(CALLED.into()),
            details: call::Details::default(),
        };
        let report = call.place(config).await?;
        charged += usize::from(report["used"] != 0);
        say(format_args!("{story}\n{}\n", call::describe(&report)));
    }
    let (mut latest, _) = block_in_place(|| remote.list("/v1/records?order=newest&", charged))?;
    latest.reverse();
    say(format_args!("The charge records:\n{}\n", records::table(&latest)));
    watch_film(config, &remote, cy).await?;
    let accounts = block_in_place(|| {
        USERS
            .iter()
            .map(|(id, ..)| remote.get(&format!("/v1/accounts/{id}")))
            .collect::<Result<Vec<_>>>()
    })?;
    say(format_args!("The accounts:\n{}\n", output::columns(&accounts, account::COLUMNS)));

    super::demo_roaming::show(&file.with_file_name("demo-federation")).await?;

    let token = file.with_file_name(setup::TOKEN_FILE).display().to_string();
    let program = std::env::args().next().unwrap_or_else(|| "tariffa".into());
    let (diameter, http, file) = (
        config.diameter.listen.get_ref().first().context("nothing listens")?.0,
        config.http.listen.0,
        file.display(),
    );
    say(format_args!(
        "Still serving, until Ctrl-C: Diameter on {diameter}, HTTP on http://{http}.\n\
         Open that address in a browser, and sign in with the token in {token}.\n\
         In another terminal, try:\n  \
         export TARIFFA_CONFIG={file}\n  \
         {program} account topup bob 50\n  \
         {program} call {bob} --seconds 45\n  \
         {program} audit"
    ));
    Ok(())
}
