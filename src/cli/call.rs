//! `tariffa call`: a whole session over Diameter, as a switch would run it.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use clap::{ArgGroup, Args};
use serde_json::{Value, json};

use super::output::{self, items, text};
use super::{Global, remote};
use crate::config::Config;
use crate::diameter::credit::{self, Request, Session, Verdict};
use crate::diameter::{Client, Node, Target, result};
use crate::mediation;
use crate::model::{Currency, Identity, Time, Unit, Units};
use crate::server;

/// A call that needs more requests than this is ended there.
const REQUESTS: usize = 10_000;

#[derive(Args)]
#[command(group = ArgGroup::new("usage").required(true))]
pub(super) struct Call {
    /// Who pays: an identity like +41790000001 or sip:ada@a.example
    pub(super) user: Identity,
    /// A call of this length
    #[arg(long, value_name = "N", group = "usage")]
    pub(super) seconds: Option<u64>,
    /// A data session of this volume
    #[arg(long, value_name = "N", group = "usage")]
    pub(super) octets: Option<u64>,
    /// This many messages, debited at once
    #[arg(long, value_name = "N", group = "usage", value_parser = clap::value_parser!(u64).range(1..))]
    pub(super) events: Option<u64>,
    /// The called number
    #[arg(long, value_name = "NUMBER")]
    pub(super) called: Option<String>,
    #[command(flatten)]
    pub(super) details: Details,
}

#[derive(Args, Default)]
pub(super) struct Details {
    /// The Rating-Group to send
    #[arg(long, value_name = "N")]
    rating_group: Option<u32>,
    /// The Service-Context-Id [default: 3GPP's for calls, data or messages]
    #[arg(long, value_name = "ID")]
    pub(super) context: Option<String>,
    /// When the session starts [default: now]
    #[arg(long, value_name = "RFC3339")]
    at: Option<Time>,
    /// The server [default: where the configuration listens]
    #[arg(long, value_name = "ADDRESS")]
    server: Option<SocketAddr>,
    /// Our Origin-Host [default: one that the configuration allows]
    #[arg(long, value_name = "HOST")]
    origin_host: Option<String>,
}

/// An Origin-Host, with `name` in it if may be, that the server at `address` lets in from here.
pub(super) fn allowed_host(config: &Config, address: SocketAddr, name: &str) -> String {
    let rule = config.diameter.peer.iter().find(|peer| {
        !peer.tls && peer.from.as_ref().is_some_and(|from| from.0.contains(&address.ip()))
    });
    rule.map_or(name.into(), |peer| peer.host.get_ref().replace('*', name).replace('?', "x"))
}

impl Call {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let report = server::block_on(self.place(&global.load()?))?;
        global.output().show(&report, describe);
        if report["result"] != result::SUCCESS {
            bail!("refused: {}", text(&report["meaning"]));
        }
        Ok(())
    }

    async fn connect(&self, config: &Config) -> Result<Client> {
        let address = self.details.server.or(config
            .diameter
            .listen
            .get_ref()
            .first()
            .map(|address| remote::reachable(address.0)));
        let address = address
            .context("the server listens only for TLS; give diameter.listen a loopback address")?;
        let allowed = allowed_host(config, address, "call");
        let node = Node {
            host: self.details.origin_host.clone().unwrap_or(allowed),
            accounting: false,
            ..server::node(config)
        };
        Client::connect(&Target { address: address.to_string(), host: None, tls: None }, node)
            .await
            .with_context(|| format!("cannot connect to the server at {address}"))
    }

    /// Connects, and sends nothing yet.
    pub(super) async fn prepare(&self, config: &Config) -> Result<Flow> {
        let (unit, context) = match (self.octets, self.events) {
            (Some(_), _) => (Unit::Octet, "32251@3gpp.org"),
            (_, Some(_)) => (Unit::Event, "32274@3gpp.org"),
            _ => (Unit::Second, "32260@3gpp.org"),
        };
        let client = self.connect(config).await?;
        let session = Session {
            token_call: None,
            id: credit::session_id(&client.node),
            user: self.user.subscription(),
            context: self.details.context.clone().unwrap_or(context.into()),
            rating_group: self.details.rating_group,
            called: self.called.clone(),
            charging_id: None,
        };
        Ok(Flow {
            session,
            client,
            unit,
            start: self.details.at.unwrap_or_else(crate::engine::now).timestamp().as_second(),
            used: 0,
            steps: Vec::new(),
        })
    }

    /// Runs the session, and reports each request and its answer.
    pub(super) async fn place(&self, config: &Config) -> Result<Value> {
        let mut flow = self.prepare(config).await?;
        let (unit, wanted) = (flow.unit, self.octets.or(self.events).or(self.seconds).unwrap_or(0));
        let ran =
            if unit == Unit::Event { flow.event(wanted).await } else { flow.session(wanted).await };
        flow.client.close().await;
        let result = ran?;
        Ok(json!({
            "session": flow.session.id, "result": result, "meaning": result::meaning(result), "unit": unit, "used": flow.used,
            "cut_off": result == result::SUCCESS && flow.used < wanted, "requests": flow.steps,
        }))
    }
}

pub(super) struct Flow {
    pub(super) client: Client,
    session: Session,
    unit: Unit,
    start: i64,
    used: u64,
    steps: Vec<Value>,
}

impl Flow {
    pub(super) async fn send(
        &mut self,
        kind: u32,
        asked: Option<u64>,
        used: Option<u64>,
    ) -> Result<Verdict> {
        self.used += used.unwrap_or(0);
        let elapsed = if self.unit == Unit::Second { self.used } else { 0 };
        let request = Request {
            kind,
            number: self.steps.len().try_into()?,
            asked,
            used,
            time: self.start.saturating_add_unsigned(elapsed),
            again: false,
        };
        let Client { node, server, link, .. } = &self.client;
        let verdict = self
            .session
            .send(request, mediation::counter(self.unit), node, &server.realm, link)
            .await?;
        self.steps.push(json!({
            "request": mediation::type_name(Some(kind)), "used": used, "result": verdict.result, "granted": verdict.granted,
            "final": verdict.last, "cost": verdict.cost.map(Currency::in_words),
        }));
        Ok(verdict)
    }

    async fn event(&mut self, events: u64) -> Result<u32> {
        let verdict = self.send(credit::EVENT, Some(events), None).await?;
        self.used = verdict.granted.unwrap_or(0);
        Ok(verdict.result)
    }

    async fn session(&mut self, wanted: u64) -> Result<u32> {
        let mut verdict = self.send(credit::INITIAL, None, None).await?;
        if verdict.result != result::SUCCESS {
            return Ok(verdict.result);
        }
        let counted = verdict.granted.is_some();
        loop {
            let used = verdict.granted.unwrap_or(0).min(wanted - self.used);
            if verdict.last
                || used == 0
                || self.used + used == wanted
                || self.steps.len() >= REQUESTS
            {
                let result = self.send(credit::TERMINATION, None, Some(used)).await?.result;
                anyhow::ensure!(
                    counted,
                    "the service's tariff does not count in units like {}",
                    self.unit.count(Units(wanted))
                );
                return Ok(result);
            }
            verdict = self.send(credit::UPDATE, None, Some(used)).await?;
        }
    }
}

pub(super) fn describe(report: &Value) -> String {
    let unit: Unit = serde_json::from_value(report["unit"].clone()).unwrap_or(Unit::Event);
    let count =
        |units: &Value| units.as_u64().map(|units| unit.count(Units(units))).unwrap_or_default();
    let rows = items(&report["requests"]).iter().map(|step| {
        let result = step["result"].as_u64().and_then(|code| code.try_into().ok()).unwrap_or(0);
        let granted = count(&step["granted"]) + if step["final"] == true { ", final" } else { "" };
        vec![
            text(&step["request"]),
            count(&step["used"]),
            format!("{result} {}", result::meaning(result)),
            granted,
            text(&step["cost"]),
        ]
    });
    let table = output::table(&["request", "used", "result", "granted", "cost"], rows);
    if report["cut_off"] == true {
        format!("{table}\nCut off after {}.", count(&report["used"]))
    } else {
        table
    }
}
