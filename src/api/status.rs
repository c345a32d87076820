//! Routes for whoever watches the server. Those outside `/v1` need no token.

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use prometheus::{Gauge, Registry, TEXT_FORMAT, TextEncoder};
use serde::Serialize;
use utoipa::ToSchema;

use super::problem::Problem;
use super::{Api, Shared};
use crate::diameter::Peer;
use crate::engine::{self, ClockView, register};
use crate::ledger::Page;
use crate::model::{Amount, Time};

#[derive(Serialize, ToSchema)]
pub(super) struct Status {
    ok: bool,
}

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", security(()), responses((status = OK, body = Status)))]
pub(super) async fn health() -> Json<Status> {
    Json(Status { ok: true })
}

/// Whether it can charge
///
/// 503 while the store is failing.
#[utoipa::path(get, path = "/readyz", security(()), responses((status = OK, body = Status)))]
pub(super) async fn readiness(State(api): Shared) -> Result<Json<Status>, Problem> {
    match api.engine.is_ready() {
        true => Ok(Json(Status { ok: true })),
        false => Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "charges cannot be stored; the log says why",
        )),
    }
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", security(()), responses((status = OK, body = String, content_type = "text/plain")))]
pub(super) async fn metrics(State(api): Shared) -> Result<impl IntoResponse, Problem> {
    let text = TextEncoder::new().encode_to_string(&api.registry.gather());
    Ok((
        [(header::CONTENT_TYPE, TEXT_FORMAT)],
        text.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?,
    ))
}

#[derive(Serialize, ToSchema)]
#[schema(as = Peer)]
pub(super) struct PeerView {
    host: String,
    realm: String,
    relay: bool,
    partner: bool,
}

/// The Diameter connections to this node.
#[utoipa::path(get, path = "/v1/peers", responses((status = OK, body = Page<PeerView>)))]
pub(super) async fn peers(State(api): Shared) -> Json<Page<PeerView>> {
    Json(Page { items: api.peers(), next: None })
}

impl Api {
    pub(super) fn peers(&self) -> Vec<PeerView> {
        let view = |peer: &Peer| PeerView {
            host: peer.host.clone(),
            realm: peer.realm.clone(),
            relay: peer.is_relay,
            partner: peer.is_partner,
        };
        self.links.peers().iter().map(|peer| view(peer)).collect()
    }
}

/// The time that this node goes by, and that of its system clock.
#[utoipa::path(get, path = "/v1/clock", responses((status = OK, body = ClockView)))]
pub(super) async fn clock() -> Json<ClockView> {
    Json(ClockView::now())
}

/// Say that this node's system clock is right
///
/// After a jump, the fees that are due by it are then charged, and what has expired by it is dropped.
#[utoipa::path(post, path = "/v1/clock/confirmations", responses((status = OK, body = ClockView)))]
pub(super) async fn confirm_clock(State(api): Shared) -> Result<Json<ClockView>, Problem> {
    api.engine.confirm_time().await?;
    Ok(Json(ClockView::now()))
}

/// Gives the time, and has Prometheus told it.
pub(crate) fn note_start(registry: &Registry) -> Time {
    let (now, gauge) = (
        engine::now(),
        Gauge::new("tariffa_start_time_seconds", "When this node started, since 1970."),
    );
    register(registry, gauge).set(now.since(Time::default()).as_secs_f64());
    now
}

#[derive(Serialize, ToSchema)]
#[schema(as = Currency)]
struct CurrencyView {
    code: &'static str,
    /// What one VU is worth.
    per_unit: Amount,
    /// Those that its amounts are usually written with.
    decimals: u16,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Node)]
pub(super) struct NodeView {
    realm: String,
    timezone: String,
    /// As `[numbering]` has them.
    country_code: Option<String>,
    national_prefix: String,
    international_prefix: String,
    /// Null if a VU has been given no worth.
    currency: Option<CurrencyView>,
    started: Time,
    now: Time,
    /// As `/readyz` says.
    ready: bool,
    /// Null without a cluster.
    shards_down: Option<usize>,
}

/// This node's currency and time zone, and whether it can charge.
#[utoipa::path(get, path = "/v1/node", responses((status = OK, body = NodeView)))]
pub(super) async fn node(State(api): Shared) -> Json<NodeView> {
    let (node, currency) = (&api.reloader.config.node, api.settings.currency);
    let numbering = &api.settings.numbering;
    Json(NodeView {
        realm: node.realm.0.clone(),
        timezone: node.timezone.to_string(),
        country_code: numbering.country_code().map(String::from),
        national_prefix: numbering.national_prefix().into(),
        international_prefix: numbering.international_prefix().into(),
        currency: currency.real().map(|own| CurrencyView {
            code: own.code(),
            per_unit: currency.per_unit,
            decimals: own.exponent().unwrap_or(0),
        }),
        started: api.started,
        now: engine::now(),
        ready: api.engine.is_ready(),
        shards_down: api.cluster.as_ref().map(|own| own.view().shards_down()),
    })
}
