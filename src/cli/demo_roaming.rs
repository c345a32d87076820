//! The demo's roaming call, between two servers that run only for that.

use std::net::TcpListener;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use serde_json::{Value, json};
use tokio::task::block_in_place;
use ureq::http::Method;

use super::call::{self, Call};
use super::output::{say, text};
use super::remote::Remote;
use super::setup::{self, Init};
use crate::config::Config;
use crate::server::Server;

const REALMS: [&str; 2] = ["a.example", "b.example"];
const USER: &str = "+41780000001";

/// Writes the two set-ups anew, each with the other as its partner.
fn write(folder: &Path) -> Result<Vec<Config>> {
    let _ = std::fs::remove_dir_all(folder);
    let sockets =
        (0..4).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<Vec<_>, _>>()?;
    let addresses = sockets.iter().map(TcpListener::local_addr).collect::<Result<Vec<_>, _>>()?;
    let mut configs = Vec::new();
    for (own, other, users) in [(0, 1, "e164:4178*"), (1, 0, "e164:4179*")] {
        Init {
            folder: folder.join(REALMS[own]),
            diameter: addresses[own],
            http: addresses[own + 2],
            starter: None,
        }
        .write()?;
        let (file, realm, diameter, http) = (
            folder.join(REALMS[own]).join(setup::CONFIG_FILE),
            REALMS[other],
            addresses[other],
            addresses[other + 2],
        );
        let config = std::fs::read_to_string(&file)?.replace(REALMS[0], REALMS[own]);
        let partner = format!(
            "realm = \"{realm}\"\ndiameter = \"{diameter}\"\nhttp = \"http://{http}\"\ntoken_file = \"../shared.token\"\nusers = [\"{users}\"]"
        );
        std::fs::write(&file, format!("{config}\n[[federation.peer]]\n{partner}\n"))?;
        configs.push(Config::load(&file)?);
    }
    setup::create(&folder.join("shared.token"), &setup::random_word()?, 0o600)?;
    Ok(configs)
}

pub(super) async fn show(folder: &Path) -> Result<()> {
    let (mut servers, mut shown) = (Vec::new(), Ok(()));
    for config in write(folder)?.into_iter().rev() {
        match Server::start(config).await {
            Ok(server) => servers.push(server),
            Err(error) => shown = Err(error),
        }
    }
    if let [home, visited] = &servers[..] {
        shown = roam(&visited.config, &home.config).await;
    }
    for server in servers {
        server.stop().await;
    }
    shown
}

async fn wait_for(remote: &Remote, key: &str, wanted: Value) -> Result<()> {
    for _ in 0..500 {
        if block_in_place(|| remote.get("/v1/federation/b.example"))?[key] == wanted {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    bail!("the two servers do not reach each other")
}

async fn roam(config: &Config, home: &Config) -> Result<()> {
    let (visited, home) = (Remote::new(config)?, Remote::new(home)?);
    let post = |remote: &Remote, path: &str, body: Value| {
        block_in_place(|| remote.send(Method::POST, path, Some("demo"), &body))
    };
    block_in_place(|| {
        home.send(Method::PUT, "/v1/accounts/dee", None, &json!({ "identities": [USER] }))
    })?;
    post(&home, "/v1/accounts/dee/topups", json!({ "amount": "100" }))?;
    wait_for(&visited, "link", json!("up")).await?;
    let call = Call {
        user: USER.parse()?,
        seconds: Some(130),
        octets: None,
        events: None,
        called: None,
        details: call::Details::default(),
    };
    say(format_args!(
        "Dee has 100 at b.example, and calls for 130 s while visiting a.example:\n{}",
        call::describe(&call.place(config).await?)
    ));
    wait_for(&visited, "backlog", json!(0)).await?;
    let statement = post(&visited, "/v1/federation/b.example/settlements", Value::Null)?;
    let dee = block_in_place(|| home.get("/v1/accounts/dee"))?;
    say(format_args!(
        "Dee has {} left at home. The two settle: b.example pays {} VU.\n",
        text(&dee["balance"]),
        text(&statement["amount"])
    ));
    Ok(())
}
