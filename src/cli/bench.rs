//! `tariffa bench`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::{Args, value_parser};
use hdrhistogram::Histogram;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use ureq::http::Method;

use super::output::{self, items, text};
use super::remote::{self, Remote};
use super::{Global, call};
use crate::diameter::load::{self, Measured, Plan};
use crate::diameter::{Node, credit, result};
use crate::mediation;
use crate::model::limits;
use crate::radius::{self, Secret};

#[derive(Args)]
pub(super) struct Bench {
    /// Any Diameter server, whose users are 99900000000 and up [default: ours, on which the
    /// accounts bench-0 and up are made]
    #[arg(long, value_name = "ADDRESS")]
    server: Option<String>,
    /// Make those accounts even in a store that has others. Their money and charges stay in its books
    #[arg(long, conflicts_with = "server")]
    mix_accounts: bool,
    /// Our Origin-Host, behind a prefix for each connection [default: one that the configuration allows]
    #[arg(long, value_name = "HOST")]
    origin_host: Option<String>,
    /// For how many seconds sessions start
    #[arg(long, value_name = "N", default_value_t = 60, value_parser = value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// Send this many requests a second, and count latency from when each was due [default: as
    /// many as are answered]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=10_000_000))]
    rate: Option<u64>,
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = value_parser!(u16).range(1..=256))]
    connections: u16,
    /// The most unanswered requests on each connection
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u16).range(1..))]
    in_flight: u16,
    /// Each session is for one of them, at random
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u64).range(1..=load::MOST_USERS))]
    accounts: u64,
    /// Between a session's start and its end
    #[arg(long, value_name = "N", default_value_t = 1)]
    updates: u16,
    /// First start this many sessions, and leave them open
    #[arg(long, value_name = "N", default_value_t = 0)]
    open: u64,
    /// The Service-Context-Id
    #[arg(long, value_name = "ID", default_value = "32260@3gpp.org")]
    context: String,
    #[arg(long, value_name = "NUMBER", default_value = "tel:+41440000000")]
    called: String,
    /// Add this many digits to the called number, at random for each session
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u8).range(..=15))]
    random_digits: u8,
    /// Send RADIUS accounting to our server, as its client at the loopback address
    #[arg(long, conflicts_with_all = ["server", "origin_host", "rate", "open", "context", "random_digits"])]
    radius: bool,
    /// Begin each of those sessions with an Access-Request
    #[arg(long, requires = "radius")]
    logins: bool,
}

fn bar(length: u64, what: &str) -> Result<ProgressBar> {
    let style =
        ProgressStyle::with_template(&format!("{what} {{bar:30}} {{pos}}/{{len}} {{msg}}"))?;
    Ok(ProgressBar::new(length).with_style(style).with_finish(indicatif::ProgressFinish::AndClear))
}

fn make_accounts(remote: &Remote, count: u64, may_mix: bool) -> Result<()> {
    // They are made in order, so if the last is there, all are.
    if remote.get(&format!("/v1/accounts/bench-{}", count - 1)).is_ok() {
        return Ok(());
    }
    if !may_mix
        && remote.get("/v1/accounts/bench-0").is_err()
        && !items(&remote.get("/v1/accounts?limit=1")?["items"]).is_empty()
    {
        bail!(
            "this store has accounts, and a benchmark's money would stay in its books; use a new one from `tariffa init`, or add --mix-accounts"
        );
    }
    let progress = bar(count, "accounts")?;
    for first in (0..count).step_by(limits::IMPORT_ACCOUNTS) {
        let account = |number| json!({ "id": format!("bench-{number}"), "profile": { "identities": [load::user(number)] }, "balance": "100000000000" });
        let accounts: Vec<_> = (first..count).take(limits::IMPORT_ACCOUNTS).map(account).collect();
        let report =
            remote.send(Method::POST, "/v1/imports", None, &json!({ "accounts": accounts }))?;
        if let Some(conflict) = items(&report["conflicts"]).first() {
            bail!(text(&conflict["cause"]));
        }
        progress.set_position(first);
    }
    Ok(())
}

impl Bench {
    fn run_radius(self, global: &Global) -> Result<()> {
        let config = global.load()?;
        let own = config.radius.as_ref().context("the configuration has no [radius]")?;
        let accounting =
            remote::reachable(own.accounting.as_ref().context("[radius] has no accounting")?.0);
        let client = own.client.iter().filter(|client| client.from.0.contains(&accounting.ip()));
        let client = client.min_by_key(|client| u8::MAX - client.from.0.prefix_len());
        let access = self
            .logins
            .then(|| own.listen.as_ref().context("[radius] has no listen"))
            .transpose()?;
        if self.in_flight > 256 {
            bail!(
                "RADIUS has at most 256 requests in flight on each socket; use more --connections"
            );
        }
        let plan = radius::load::Plan {
            accounting,
            access: access.map(|own| remote::reachable(own.0)),
            secret: Secret::new(
                &client.context("no [[radius.client]] has this machine's address")?.secret()?,
            ),
            called: self.called,
            sockets: self.connections.into(),
            in_flight: self.in_flight.into(),
            users: (self.accounts, load::user),
            updates: self.updates.into(),
            length: Duration::from_secs(self.seconds),
        };
        make_accounts(&Remote::new(&config)?, self.accounts, self.mix_accounts)?;
        let radius::load::Measured { latencies, ended } = radius::load::run(&plan)
            .with_context(|| format!("cannot drive the server at {accounting}"))?;
        let (successes, results) = (latencies.clone(), Default::default());
        global.output().show(
            &report(&Measured { latencies, successes, results, elapsed: plan.length, ended }),
            describe,
        );
        Ok(())
    }

    pub(super) fn run(self, global: &Global) -> Result<()> {
        if self.radius {
            return self.run_radius(global);
        }
        // Some servers ignore a peer that comes back under the same name.
        let name = format!("bench{}", fastrand::u32(..));
        let (address, host) = match self.server {
            Some(address) => (address, format!("{name}.a.example")),
            None => {
                let config = global.load()?;
                make_accounts(&Remote::new(&config)?, self.accounts, self.mix_accounts)?;
                let listen = config
                    .diameter
                    .listen
                    .get_ref()
                    .first()
                    .context("the server listens only for TLS")?;
                let address = remote::reachable(listen.0);
                (address.to_string(), call::allowed_host(&config, address, &name))
            }
        };
        let host = self.origin_host.unwrap_or(host);
        let realm = host.split_once('.').map_or(&*host, |(_, realm)| realm).to_owned();
        let mut plan = Plan {
            node: Node {
                host,
                realm,
                application: credit::APPLICATION,
                accounting: false,
                aliases: Vec::new(),
                watchdog: Duration::MAX,
            },
            address,
            context: self.context,
            called: self.called,
            random_digits: self.random_digits,
            connections: self.connections.into(),
            in_flight: self.in_flight.into(),
            users: self.accounts,
            updates: None,
            rate: None,
            length: Duration::from_secs(86_400),
            most_sessions: self.open,
        };
        let failed = format!("cannot drive the server at {}", plan.address);
        if self.open > 0 {
            let progress = bar(self.open, "sessions")?;
            let opened = load::run(&plan, |answered| progress.set_position(answered))
                .context(failed.clone())?;
            if let Some((_, refusal)) =
                opened.results.keys().find(|(_, result)| *result != result::SUCCESS)
            {
                bail!("a session that was to stay open got {refusal}");
            }
            plan.node.host.insert(0, 'x');
        }
        (plan.updates, plan.rate, plan.length, plan.most_sessions) =
            (Some(self.updates.into()), self.rate, Duration::from_secs(self.seconds), u64::MAX);
        let (progress, start) = (bar(self.seconds, "seconds")?, Instant::now());
        let measured = load::run(&plan, |answered| {
            progress.set_position(start.elapsed().as_secs());
            progress.set_message(format!("{} a second", per_second(answered, start.elapsed())));
        });
        drop(progress);
        global.output().show(&report(&measured.context(failed)?), describe);
        Ok(())
    }
}

fn per_second(count: u64, elapsed: Duration) -> u128 {
    u128::from(count) * 1_000_000 / elapsed.as_micros().max(1)
}

fn quantiles(latencies: &Histogram<u64>) -> Value {
    let at = |quantile| latencies.value_at_quantile(quantile);
    json!({ "p50": at(0.5), "p90": at(0.9), "p99": at(0.99), "p99.9": at(0.999), "max": latencies.max() })
}

fn report(Measured { latencies, successes, results, elapsed, ended }: &Measured) -> Value {
    let results = results.iter().map(|((kind, result), count)| json!({ "type": mediation::type_name(Some(*kind)), "result": result, "count": count }));
    json!({
        "requests": latencies.len(),
        "rate": per_second(latencies.len(), *elapsed),
        "success_rate": per_second(successes.len(), *elapsed),
        "microseconds": quantiles(latencies),
        "success_microseconds": quantiles(successes),
        "results": results.collect::<Vec<_>>(),
        "sessions_ended": ended,
    })
}

fn describe(report: &Value) -> String {
    let latencies = report["microseconds"].as_object().into_iter().flatten();
    let (names, values): (Vec<_>, _) = latencies
        .map(|(name, micros)| {
            let micros = micros.as_u64().unwrap_or(0);
            (name.as_str(), format!("{}.{:02} ms", micros / 1000, micros % 1000 / 10))
        })
        .unzip();
    format!(
        "{} requests a second, {} of them with success; {} in all.\n\n{}\n\n{}",
        report["rate"],
        report["success_rate"],
        report["requests"],
        output::table(&names, [values]),
        output::columns(items(&report["results"]), &["type", "result", "count"])
    )
}
