//! The route behind `tariffa status`: whether all is well, and what to do if not.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use prometheus::proto::MetricFamily;
use serde::Serialize;
use tokio::task::block_in_place;
use utoipa::ToSchema;

use super::problem::Problem;
use super::status::PeerView;
use super::{Api, Shared};
use crate::catalog::History;
use crate::diameter::RefusedPeer;
use crate::engine;
use crate::host::disk;
use crate::ledger::{Chore, ChoreDone, Paging};
use crate::model::Time;

/// A store that is down must not hold up the answer that says so.
const PATIENCE: Duration = Duration::from_secs(2);
/// Without a backup or an audit for this long, one is due.
const WEEK: Duration = Duration::from_secs(7 * 86_400);
/// Compaction needs room too, so a large store needs a tenth of its size.
const SPARE_BYTES: u64 = 1 << 30;
/// As in the shipped alert rules.
const WEBHOOK_BACKLOG: u64 = 100;

#[derive(Serialize, ToSchema)]
pub(super) struct Condition {
    /// False if charges cannot be stored, for all accounts or for some.
    serving: bool,
    /// The latest audit has found problems.
    books_in_doubt: bool,
    version: &'static str,
    host: String,
    started: Time,
    now: Time,
    /// The addresses on which it listens for Diameter.
    listening: Vec<String>,
    peers: Vec<PeerView>,
    /// Null without `[radius]`.
    radius: Option<RadiusView>,
    /// Up to 16 that were turned away in the last hour, and have not been let in since.
    refused_peers: Vec<RefusedView>,
    open_sessions: u64,
    catalog: CatalogInForce,
    last_backup: Option<ChoreDone>,
    last_audit: Option<ChoreDone>,
    /// Null in a cluster, whose data is in PostgreSQL.
    disk: Option<Disk>,
    /// What an operator should look at, the worst first.
    attention: Vec<String>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = RefusedPeer)]
struct RefusedView {
    host: String,
    address: Option<String>,
    cause: String,
    count: u64,
    seconds_ago: u64,
    /// The lines of `tariffa.toml` that would let it in, if any would.
    configuration: Option<String>,
}

impl From<RefusedPeer> for RefusedView {
    fn from(RefusedPeer { host, from, cause, lines, count, latest }: RefusedPeer) -> Self {
        let (address, seconds_ago) = (from.map(|own| own.to_string()), latest.elapsed().as_secs());
        Self { host, address, cause, count, seconds_ago, configuration: lines }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Radius)]
struct RadiusView {
    listening: Vec<String>,
    /// Up to 1,024 that have sent a good packet since the start, the latest first.
    clients: Vec<RadiusClient>,
}

#[derive(Serialize, ToSchema)]
struct RadiusClient {
    address: String,
    seconds_ago: u64,
}

#[derive(Serialize, ToSchema)]
struct CatalogInForce {
    version: u64,
    /// When its files last changed. Null if the catalog's history cannot be kept.
    since: Option<Time>,
    services: usize,
    tariffs: usize,
}

#[derive(Serialize, ToSchema)]
struct Disk {
    store_bytes: u64,
    free_bytes: u64,
}

/// The gauges that Prometheus sees, so that its alerts and this route cannot disagree.
struct Gauges(Vec<MetricFamily>);

impl Gauges {
    /// Each value, with its first label.
    fn each(&self, name: &str) -> Vec<(&str, u64)> {
        let family = self.0.iter().filter(|own| own.name().strip_prefix("tariffa_") == Some(name));
        let values = family.flat_map(MetricFamily::get_metric).map(|own| {
            #[expect(
                clippy::cast_possible_truncation,
                clippy::cast_sign_loss,
                reason = "they are whole numbers"
            )]
            let value = own.get_gauge().get_value().abs() as u64;
            (own.get_label().first().map_or("", |label| label.value()), value)
        });
        values.collect()
    }

    fn get(&self, name: &str) -> u64 {
        self.each(name).iter().map(|(_, value)| value).sum()
    }
}

impl Api {
    /// `None` if the query fails or takes long.
    pub(super) async fn glance<T>(
        &self,
        query: impl Future<Output = Result<T, Problem>>,
    ) -> Option<T> {
        tokio::time::timeout(PATIENCE, query).await.ok()?.ok()
    }

    fn radius(&self) -> Option<RadiusView> {
        let heard = self.radius.as_ref()?.heard().into_iter();
        Some(RadiusView {
            listening: self.radius_listening.iter().map(ToString::to_string).collect(),
            clients: heard
                .map(|(address, when)| RadiusClient {
                    address: address.to_string(),
                    seconds_ago: when.elapsed().as_secs(),
                })
                .collect(),
        })
    }

    fn attention(&self, own: &Condition, gauges: &Gauges, has_alerts: bool) -> Vec<String> {
        let (config, mut all) = (&self.reloader.config, Vec::new());
        let mut note = |is_so: bool, text: &str| all.extend(is_so.then(|| text.to_owned()));
        let is_due = |done: Option<ChoreDone>| {
            own.now.since(done.map_or(own.started, |own| own.time)) > WEEK
        };
        let is_tight = |disk: &Disk| disk.free_bytes < SPARE_BYTES.max(disk.store_bytes / 10);

        note(
            !self.engine.is_ready(),
            "Charges cannot be stored, so requests are refused. The log says why.",
        );
        note(
            gauges.get("cluster_shards_down") > 0,
            "A shard is down, so its accounts are refused. `tariffa cluster` shows which.",
        );
        note(
            gauges.get("cluster_partitions_unowned") > 0,
            "A partition has no node, so its accounts are refused. `tariffa cluster` shows which.",
        );
        note(
            own.books_in_doubt,
            "The latest audit has found problems. `tariffa audit` lists them.",
        );
        note(
            gauges.get("clock_jump_seconds") > 0,
            "The system clock has jumped. `tariffa clock` says what to do.",
        );
        note(
            own.disk.as_ref().is_some_and(is_tight),
            "The disk is nearly full. Charging stops when it is.",
        );
        if let Some(client) = self.radius.as_ref().and_then(|own| own.deaf()) {
            note(
                true,
                &format!(
                    "The RADIUS client {client} has not taken a Disconnect in the last hour, so a subscriber may be online without funds. Check its disconnect_port."
                ),
            );
        }
        note(
            self.vault.lacks_key(),
            "Passwords are stored under another radius.key_file or admin token, so their logins are refused. Put the old one into radius.key_file.",
        );
        note(has_alerts, "A fraud alert is open. `tariffa fraud alerts` lists them.");
        match gauges.get("catalog_last_reload_successful") {
            0 => note(
                true,
                "The catalog on disk was refused, so the old one is in force, and a restart would fail. `tariffa check` says why.",
            ),
            _ => note(
                self.reloader.is_behind_its_files(),
                "The catalog's files have changed. `tariffa reload` puts them in force.",
            ),
        }
        note(
            gauges.get("outbox_backlog") > WEBHOOK_BACKLOG,
            "Webhook events are piling up. The log says why they are not taken.",
        );
        for (realm, up) in gauges.each("partner_connected") {
            note(up == 0, &format!("The link to the partner {realm} is down."));
        }
        for (realm, count) in gauges.each("partner_differences") {
            note(
                count > 0,
                &format!(
                    "Our records differ from those of {realm}. `tariffa federation reconcile {realm}` lists them."
                ),
            );
        }
        for host in config
            .diameter
            .peer
            .iter()
            .filter(|own| own.connect.is_some())
            .map(|own| own.host.get_ref())
        {
            note(
                self.links.find(|peer| peer.is(host)).is_none(),
                &format!("The peer {host}, which this node dials, is not connected."),
            );
        }
        note(
            is_due(own.last_backup),
            "No backup has been taken for over a week. `tariffa backup FILE` takes one.",
        );
        note(
            is_due(own.last_audit),
            "No audit has been run for over a week. `tariffa audit` runs one.",
        );
        for warning in config.warnings() {
            note(true, &format!("In the configuration, {warning}."));
        }
        all
    }
}

/// Whether this node is serving, with which peers and catalog, and what needs attention
#[utoipa::path(get, path = "/v1/status", operation_id = "status", responses((status = OK, body = Condition)))]
pub(super) async fn show(State(api): Shared) -> Json<Condition> {
    let (config, gauges) = (&api.reloader.config, Gauges(api.registry.gather()));
    let alerts = api.read(|reader| reader.lists().alerts(None, Some(true), Paging::all(true, 1)));
    let (last_backup, last_audit, alerts) = tokio::join!(
        api.latest_chore(Chore::Backup),
        api.latest_chore(Chore::Audit),
        api.glance(alerts)
    );
    let (services, tariffs) = api.reloader.size();
    let mut condition = block_in_place(|| Condition {
        serving: api.engine.is_ready()
            && gauges.get("cluster_shards_down") + gauges.get("cluster_partitions_unowned") == 0,
        books_in_doubt: last_audit.is_some_and(|own| own.problems > 0),
        version: env!("CARGO_PKG_VERSION"),
        host: config.node.host.0.clone(),
        started: api.started,
        now: engine::now(),
        listening: api.listening.iter().map(ToString::to_string).collect(),
        peers: api.peers(),
        radius: api.radius(),
        refused_peers: api.links.refused.all().into_iter().rev().map(RefusedView::from).collect(),
        open_sessions: gauges.get("sessions_open"),
        catalog: CatalogInForce {
            version: gauges.get("catalog_version"),
            since: History::of(config).list().last().map(|own| own.time),
            services,
            tariffs,
        },
        last_backup,
        last_audit,
        disk: disk::space(&config.node.data)
            .filter(|_| api.cluster.is_none())
            .map(|own| Disk { store_bytes: own.used_bytes, free_bytes: own.free_bytes }),
        attention: Vec::new(),
    });
    let has_alerts = alerts.is_some_and(|own| !own.items.is_empty());
    condition.attention = block_in_place(|| api.attention(&condition, &gauges, has_alerts));
    Json(condition)
}
