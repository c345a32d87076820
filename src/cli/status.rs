//! `tariffa status`: one screen that says whether all is well.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use clap::Args;
use serde_json::{Value, json};

use super::Global;
use super::output::{items, lines, table, text, time};
use super::remote::Remote;

const PATIENCE: Duration = Duration::from_secs(10);
/// `--json` has the rest.
const PEERS_SHOWN: usize = 4;
const REFUSED_SHOWN: usize = 2;

#[derive(Args)]
pub(super) struct Status {
    /// Wait up to this long for the server to serve, as after a start
    #[arg(long, value_name = "SECONDS", default_value = "0")]
    wait: u32,
}

impl Status {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let (remote, began) = (Remote::with_patience(&global.load()?, PATIENCE)?, Instant::now());
        let status = loop {
            let status = remote.get("/v1/status");
            // A server that refuses the token will not think better of it.
            let is_settled = status
                .as_ref()
                .map_or_else(|error| !error.is::<ureq::Error>(), |own| own["serving"] == true);
            if is_settled || began.elapsed().as_secs() >= self.wait.into() {
                break status;
            }
            std::thread::sleep(Duration::from_millis(100));
        };
        let status = status.map_err(|error| {
            if !error.is::<ureq::Error>() {
                return error.context("a server answers at http.listen, but not to this token; is it one with another configuration?");
            }
            let down = json!({ "serving": false, "attention": [error.to_string()] });
            global.output().show(&down, |_| "Tariffa is not serving.".into());
            error
        })?;
        global.output().show(&status, describe);
        match (status["serving"] == true, status["books_in_doubt"] == true) {
            (false, _) => bail!("charging is down"),
            (_, true) => bail!("the books are in doubt"),
            _ => Ok(()),
        }
    }
}

fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

fn ago(seconds: u64) -> String {
    match seconds {
        ..60 => "just now".into(),
        60..7200 => counted(seconds / 60, "minute") + " ago",
        7200..172_800 => counted(seconds / 3600, "hour") + " ago",
        _ => counted(seconds / 86_400, "day") + " ago",
    }
}

fn bytes(count: &Value) -> String {
    indicatif::HumanBytes(count.as_u64().unwrap_or(0)).to_string()
}

fn peers(status: &Value) -> String {
    let hosts: Vec<_> = items(&status["peers"]).iter().map(|own| text(&own["host"])).collect();
    match hosts.len().saturating_sub(PEERS_SHOWN) {
        _ if hosts.is_empty() => "none connected".into(),
        0 => hosts.join("\n"),
        more => format!("{}\nand {more} more", hosts[..PEERS_SHOWN].join("\n")),
    }
}

fn listening(status: &Value) -> String {
    let is_local =
        |own: &Value| text(own).parse().is_ok_and(|own: SocketAddr| own.ip().is_loopback());
    let hint = match items(&status["listening"]).iter().all(is_local) {
        true => ", for this machine only (see diameter.listen)",
        false => "",
    };
    text(&status["listening"]) + hint
}

fn radius(radius: &Value) -> String {
    let (clients, heard) = (items(&radius["clients"]), |own: &Value| {
        format!(
            "{} was heard {}",
            text(&own["address"]),
            ago(own["seconds_ago"].as_u64().unwrap_or(0))
        )
    });
    let rest = match clients.len().saturating_sub(PEERS_SHOWN) {
        _ if clients.is_empty() => Some("no client heard yet".into()),
        0 => None,
        more => Some(format!("and {more} more")),
    };
    Vec::from_iter(
        [text(&radius["listening"])]
            .into_iter()
            .chain(clients.iter().take(PEERS_SHOWN).map(heard))
            .chain(rest),
    )
    .join("\n")
}

fn refused(peer: &Value) -> String {
    let [host, cause] = ["host", "cause"].map(|key| text(&peer[key]));
    let [count, seconds] = ["count", "seconds_ago"].map(|key| peer[key].as_u64().unwrap_or(0));
    let told =
        format!("{host} was refused {} ({} in all): {cause}", ago(seconds), counted(count, "time"));
    match lines(&peer["configuration"]) {
        none if none.is_empty() => told,
        lines => format!(
            "{told}\n  If it is yours, put this into the configuration and restart:\n\n    {}\n",
            lines.replace('\n', "\n    ")
        ),
    }
}

fn describe(status: &Value) -> String {
    let second = |own: &Value| text(own).parse().map_or(0, |own: jiff::Timestamp| own.as_second());
    let when = |own: &Value| {
        let seconds = second(&status["now"]) - second(own);
        format!("{} ({})", time(own), ago(seconds.try_into().unwrap_or(0)))
    };
    let (catalog, backup, audit, disk) =
        (&status["catalog"], &status["last_backup"], &status["last_audit"], &status["disk"]);
    let count = |own: &Value, thing| counted(own.as_u64().unwrap_or(0), thing);
    let since = catalog["since"].as_str().map(|_| format!(", since {}", time(&catalog["since"])));
    let rows = [
        ("Started", when(&status["started"])),
        ("Diameter", listening(status)),
        ("Peers", peers(status)),
        ("RADIUS", radius(&status["radius"])),
        ("Sessions", format!("{} open", status["open_sessions"])),
        (
            "Catalog",
            format!(
                "version {} with {} and {}{}",
                catalog["version"],
                count(&catalog["services"], "service"),
                count(&catalog["tariffs"], "tariff"),
                since.unwrap_or_default()
            ),
        ),
        ("Backup", if backup.is_null() { "none yet".into() } else { when(&backup["time"]) }),
        (
            "Audit",
            match audit["problems"].as_u64() {
                None => "none yet".into(),
                Some(0) => format!("clean, {}", when(&audit["time"])),
                Some(found) => format!("{}, {}", counted(found, "problem"), when(&audit["time"])),
            },
        ),
        (
            "Disk",
            match disk.is_null() {
                true => "the data is in PostgreSQL, whose disks this node cannot see".into(),
                false => format!(
                    "the store takes {}, and {} are free",
                    bytes(&disk["store_bytes"]),
                    bytes(&disk["free_bytes"])
                ),
            },
        ),
    ];
    let strangers = items(&status["refused_peers"]);
    let more = strangers.len().checked_sub(REFUSED_SHOWN + 1).map(|more| {
        format!("{} refused too; --json lists all.", counted(more as u64 + 1, "further peer"))
    });
    let attention: Vec<_> = items(&status["attention"])
        .iter()
        .map(text)
        .chain(strangers.iter().take(REFUSED_SHOWN).map(refused))
        .chain(more)
        .collect();
    format!(
        "Tariffa {} on {} is {}.\n\n{}\n\n{}",
        text(&status["version"]),
        text(&status["host"]),
        if status["serving"] == true { "serving" } else { "NOT serving" },
        table(
            &[],
            (rows.into_iter().filter(|(name, _)| *name != "RADIUS" || !status["radius"].is_null()))
                .map(|(name, value)| vec![name.into(), value])
        ),
        match attention.is_empty() {
            true => "Nothing needs attention.".into(),
            false => format!("Needs attention:\n- {}", attention.join("\n- ").trim_end()),
        }
    )
}
