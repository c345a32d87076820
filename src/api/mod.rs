//! The HTTP interface: accounts, records and the audit behind a token; health, metrics and the
//! OpenAPI document in the open. [`serve`] runs it, and [`Webhook`] calls the operator back.

mod access;
mod account_view;
mod accounts;
mod amendments;
mod approvals;
mod audit_log;
mod auth;
mod carriers;
mod catalogs;
mod cdrs;
mod ceilings;
mod charging;
mod chores;
mod closures;
mod composites;
mod condition;
mod console;
mod discovery;
mod documents;
mod done;
mod extract;
mod federation;
mod fraud;
mod identities;
mod listener;
mod logged;
mod offers;
mod openapi;
mod operators;
mod partner_maps;
mod payments;
mod problem;
mod publisher;
mod queries;
mod records;
mod refusals;
mod reloader;
mod reports;
mod search;
mod secrets;
mod services;
mod sessions;
mod sight;
mod sign_in;
mod signed;
mod statements;
mod status;
mod store;
mod tables;
mod tariff_maps;
mod tariffs;
mod token_calls;
mod usage_limits;
mod user_page;
mod vouchers;
mod webhook_queue;
mod webhooks;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::middleware;
use axum::routing::get;
use axum::{Json, Router};
use prometheus::{IntGauge, Registry};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub(crate) use audit_log::Ration;
pub(crate) use cdrs::{CdrReport, LEGS_AT_ONCE};
pub(crate) use chores::Chores;
pub(crate) use listener::CONNECTIONS;
pub(crate) use publisher::Publisher;
pub(crate) use queries::Turns;
pub(crate) use reloader::Reloader;
pub(crate) use search::Search;
pub(crate) use signed::{HOOK_CALLS, HookClient};
pub(crate) use status::note_start;
pub(crate) use tariffs::OwnTrial;
pub(crate) use webhooks::Webhook;

use self::problem::Problem;
use crate::cluster::Cluster;
use crate::diameter::{Links, Tracer};
use crate::discovery::Market;
use crate::engine::Engine;
use crate::federation::Federation;
use crate::ledger::BillingTerms;
use crate::mediation::radius::{Edge, Vault};
use crate::mediation::{Answered, Settings};
use crate::model::Time;
use crate::payment::{SignIn, Tickets};
use crate::radius;

/// The largest body of a request.
const BODY_BYTES: usize = 4 << 20;

pub(crate) struct Api {
    pub(crate) engine: Engine,
    pub(crate) cluster: Option<Arc<Cluster>>,
    pub(crate) federation: Arc<Federation>,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) tickets: Arc<Tickets>,
    pub(crate) sign_in: Option<Arc<SignIn>>,
    pub(crate) market: Arc<Market>,
    pub(crate) registry: Registry,
    pub(crate) token: String,
    pub(crate) settings: Arc<Settings>,
    pub(crate) tracer: Arc<Tracer>,
    pub(crate) radius: Option<Arc<Edge>>,
    pub(crate) radius_tracer: Arc<radius::Tracer>,
    pub(crate) vault: Arc<Vault>,
    pub(crate) turns: Turns,
    pub(crate) links: Arc<Links>,
    pub(crate) reloader: Arc<Reloader>,
    pub(crate) audit_problems: IntGauge,
    pub(crate) answered: Answered,
    pub(crate) started: Time,
    pub(crate) refusals_logged: Ration,
    pub(crate) search: Arc<Search>,
    pub(crate) billing: Arc<BillingTerms>,
    pub(crate) chores: Chores,
    /// For Diameter.
    pub(crate) listening: Vec<SocketAddr>,
    pub(crate) radius_listening: Vec<SocketAddr>,
}

type Shared = State<Arc<Api>>;

pub(crate) async fn serve(
    api: Arc<Api>,
    listener: TcpListener,
    tls: Option<tokio_rustls::TlsAcceptor>,
    stop: CancellationToken,
) {
    listener::run(listener, tls, router(api), stop).await;
}

fn router(api: Arc<Api>) -> Router {
    let for_services = OpenApiRouter::new()
        .routes(routes!(tariff_maps::map, tariff_maps::put_map, tariff_maps::delete_map))
        .routes(routes!(tariff_maps::registered_maps))
        .routes(routes!(services::put_interrupt, services::delete_interrupt))
        .routes(routes!(charging::event))
        .routes(routes!(charging::start))
        .routes(routes!(charging::update))
        .routes(routes!(charging::end))
        .route_layer(middleware::from_fn_with_state(api.clone(), auth::service));
    let for_broker = OpenApiRouter::new()
        .routes(routes!(composites::open))
        .routes(routes!(composites::show, composites::end))
        .routes(routes!(composites::add_component, composites::remove_component))
        .routes(routes!(services::put_broker_webhook))
        .route_layer(middleware::from_fn_with_state(api.clone(), auth::broker));
    let for_partners = OpenApiRouter::new()
        .routes(routes!(federation::show))
        .routes(routes!(federation::entries))
        .routes(routes!(partner_maps::list_ours))
        .routes(routes!(partner_maps::show_ours))
        .routes(routes!(federation::reconcile))
        .routes(routes!(federation::settle))
        .routes(routes!(federation::take_statement))
        .routes(routes!(payments::answer_partner))
        .routes(routes!(token_calls::carry))
        .route_layer(middleware::from_fn_with_state(api.clone(), auth::partner));
    let for_payees = OpenApiRouter::new()
        .routes(routes!(payments::validate))
        .routes(routes!(payments::reimburse))
        .route_layer(middleware::from_fn_with_state(api.clone(), auth::payee));
    let for_decks = OpenApiRouter::new()
        .routes(routes!(catalogs::check_deck))
        .routes(routes!(catalogs::put_deck))
        .routes(routes!(cdrs::import))
        .routes(routes!(carriers::check))
        .layer(DefaultBodyLimit::max(catalogs::DECK_BYTES));
    let (router, mut document) = OpenApiRouter::with_openapi(openapi::outline())
        .routes(routes!(accounts::list))
        .routes(routes!(accounts::show, accounts::put))
        .routes(routes!(accounts::top_up))
        .routes(routes!(accounts::adjust))
        .routes(routes!(accounts::transactions))
        .routes(routes!(accounts::suspend, accounts::resume))
        .routes(routes!(accounts::import))
        .routes(routes!(accounts::receipt))
        .routes(routes!(composites::list))
        .routes(routes!(usage_limits::in_force))
        .routes(routes!(closures::close, closures::reopen))
        .routes(routes!(closures::erase))
        .routes(routes!(closures::export))
        .routes(routes!(refusals::list))
        .routes(routes!(amendments::refund))
        .routes(routes!(amendments::reverse))
        .routes(routes!(amendments::take_back))
        .routes(routes!(amendments::rerate, amendments::list_runs))
        .routes(routes!(amendments::show_run))
        .routes(routes!(offers::list))
        .routes(routes!(cdrs::import_legs))
        .routes(routes!(fraud::alerts))
        .routes(routes!(fraud::acknowledge))
        .routes(routes!(fraud::show, fraud::exempt))
        .routes(routes!(fraud::release))
        .routes(routes!(reports::revenue))
        .routes(routes!(vouchers::issue, vouchers::list))
        .routes(routes!(vouchers::set))
        .routes(routes!(vouchers::redeem))
        .routes(routes!(statements::show))
        .routes(routes!(statements::set_tax))
        .routes(routes!(statements::months))
        .routes(routes!(statements::journal))
        .routes(routes!(statements::close))
        .routes(routes!(statements::list))
        .routes(routes!(offers::add_bundle))
        .routes(routes!(offers::put_plan, offers::delete_plan))
        .routes(routes!(offers::keep_plan))
        .routes(routes!(offers::preview_plan))
        .routes(routes!(offers::charge_fee))
        .routes(routes!(identities::add, identities::remove))
        .routes(routes!(identities::block, identities::unblock))
        .routes(routes!(identities::holders))
        .routes(routes!(
            usage_limits::account_limits,
            usage_limits::put_account_limits,
            usage_limits::delete_account_limits
        ))
        .routes(routes!(
            usage_limits::group_limits,
            usage_limits::put_group_limits,
            usage_limits::delete_group_limits
        ))
        .routes(routes!(usage_limits::list_account_limits))
        .routes(routes!(usage_limits::list_group_limits))
        .routes(routes!(services::issue_token, services::revoke_token))
        .routes(routes!(sessions::list))
        .routes(routes!(sessions::stop))
        .routes(routes!(sessions::reauthorise))
        .routes(routes!(sessions::trace))
        .routes(routes!(records::list))
        .routes(routes!(records::revenue))
        .routes(routes!(services::issue_broker_token, services::revoke_broker_token))
        .routes(routes!(federation::list))
        .routes(routes!(partner_maps::list_theirs))
        .routes(routes!(partner_maps::show_theirs))
        .routes(routes!(federation::accept_differences))
        .routes(routes!(federation::import))
        .routes(routes!(token_calls::open_call))
        .routes(routes!(token_calls::show_call))
        .routes(routes!(token_calls::add_token))
        .routes(routes!(token_calls::end_call))
        .routes(routes!(discovery::rank))
        .routes(routes!(records::audit))
        .routes(routes!(records::show))
        .routes(routes!(records::books))
        .routes(routes!(status::node))
        .routes(routes!(condition::show))
        .routes(routes!(status::peers))
        .routes(routes!(status::clock))
        .routes(routes!(status::confirm_clock))
        .routes(routes!(tariffs::list))
        .routes(routes!(tariffs::price))
        .routes(routes!(tariffs::services))
        .routes(routes!(tariffs::service_price))
        .routes(routes!(tariffs::own_price))
        .routes(routes!(catalogs::decks))
        .routes(routes!(catalogs::list))
        .routes(routes!(catalogs::reload))
        .routes(routes!(catalogs::roll_back))
        .merge(for_decks)
        .routes(routes!(operators::whoami))
        .routes(routes!(operators::list, operators::issue))
        .routes(routes!(operators::revoke))
        .routes(routes!(operators::changes))
        .routes(routes!(store::back_up))
        .routes(routes!(store::cluster))
        .route_layer(middleware::from_fn_with_state(api.clone(), auth::admin))
        .merge(for_services)
        .merge(for_broker)
        .merge(for_partners)
        .merge(for_payees)
        .routes(routes!(payments::generate))
        .routes(routes!(status::health))
        .routes(routes!(status::readiness))
        .routes(routes!(status::metrics))
        .split_for_parts();
    openapi::complete(&mut document);
    access::check(&document);
    router
        .merge(sign_in::routes())
        .merge(approvals::routes())
        .merge(console::routes())
        .route("/openapi.json", get(Json(document)))
        .fallback(async || {
            Problem::new(StatusCode::NOT_FOUND, "there is no such route; /openapi.json lists them")
        })
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "the route does not take this method")
        })
        .layer(DefaultBodyLimit::max(BODY_BYTES))
        .with_state(api)
}
