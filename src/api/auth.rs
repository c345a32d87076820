//! Who is asking: an operator, one service, the service broker or a partner.

use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{MatchedPath, RawPathParams, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use hyper::body::Body as _;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use subtle::ConstantTimeEq;
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use utoipa::IntoParams;

use super::access::{self, Rule, Scope};
use super::logged::Logged;
use super::operators::ADMIN;
use super::problem::Problem;
use super::queries::Kind;
use super::secrets::sha256;
use super::sight::{Sight, forbidden};
use super::{Api, Shared};
use crate::ledger::{LedgerError, Operator, Role};
use crate::model::{AccountId, Amount, Serial};

/// How often the token of an answer is checked while that has nothing to send.
const RECHECK: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    Admin,
    /// The service, or the broker, that the route is for.
    Service,
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

fn same(first: &str, second: &str) -> bool {
    first.as_bytes().ct_eq(second.as_bytes()).into()
}

impl Api {
    /// The operator who has a token. Such a token starts with its name.
    async fn operator(&self, token: Option<&str>) -> Result<Option<Operator>, Problem> {
        let Some(token) = token else { return Ok(None) };
        if same(token, &self.token) {
            return Ok(Some(Operator {
                name: ADMIN.into(),
                role: Role::Admin,
                created: None,
                token_digest: String::new(),
                reseller: None,
                max_amount: None,
                max_per_day: None,
            }));
        }
        let Some(name) = token.rsplit_once('.').map(|(name, _)| name.to_owned()) else {
            return Ok(None);
        };
        let named = self.query(Kind::Lookup, move |reader| reader.operator(&name)).await?;
        Ok(named.filter(|operator| same(&operator.token_digest, &sha256(token.as_bytes()))))
    }

    /// Has an answer that is sent bit by bit, such as a trace, end when its `token` is revoked.
    fn while_valid(self: Arc<Self>, token: String, response: Response) -> Response {
        if response.body().size_hint().exact().is_some() || same(&token, &self.token) {
            return response;
        }
        let ((head, body), (chunks, guarded)) = (response.into_parts(), mpsc::channel(1));
        tokio::spawn(async move {
            let mut body = body.into_data_stream();
            while let Some(next) = tokio::time::timeout(RECHECK, body.next())
                .await
                .map_or(Some(None), |own| own.map(Some))
            {
                if !matches!(self.operator(Some(&token)).await, Ok(Some(_))) {
                    return drop(
                        chunks.send(Err(axum::Error::new("the token has been revoked"))).await,
                    );
                }
                let is_read = match next {
                    Some(chunk) => chunks.send(chunk).await.is_ok(),
                    None => !chunks.is_closed(),
                };
                if !is_read {
                    return;
                }
            }
        });
        Response::from_parts(head, Body::from_stream(ReceiverStream::new(guarded)))
    }

    /// `wanted` says whose tokens the route takes.
    async fn refuse_stranger(&self, wanted: &str, request: Request) -> Problem {
        let problem = Problem::new(
            StatusCode::UNAUTHORIZED,
            format!("send {wanted}, as `Authorization: Bearer TOKEN`"),
        );
        let from =
            request.extensions().get::<SocketAddr>().map(|own| format!(" from {}", own.ip()));
        let by = format!("(no valid token{})", from.unwrap_or_default());
        self.turn_away((by, access::ANY_ACT), request, problem).await
    }
}

fn route(request: &Request) -> &str {
    request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str)
}

/// The id that a request has in its path after `kind`, which is like `/v1/accounts/`.
fn id_in<T: FromStr>(request: &Request, kind: &str) -> Option<T> {
    let id = request.uri().path().strip_prefix(kind)?.split('/').next()?;
    percent_decode_str(id).decode_utf8().ok()?.parse().ok()
}

impl Api {
    /// Refuses what the token's role or its reseller does not allow. The request is for these, if it names any.
    async fn permit(
        &self,
        operator: &Operator,
        (rule, is_change): (Rule, bool),
        (account, record): (Option<AccountId>, Option<Serial>),
    ) -> Result<(), Problem> {
        if operator.role < rule.least {
            let roles = match rule.least {
                Role::Admin => "admin",
                Role::Desk => "desk or admin",
                Role::Support | Role::ReadOnly => "support, desk or admin",
            };
            return Err(forbidden(format!("this needs a token with the role {roles}")));
        }
        let Some(reseller) = operator.reseller.clone() else { return Ok(()) };
        let scope =
            rule.scope.ok_or_else(|| forbidden("a reseller's token cannot use this route"))?;
        let (catalog, sight) = (self.publisher.catalog().await, Sight::of(Some(reseller.clone())));
        let own = catalog.prices.reseller(Some(&reseller)).map(|own| own.account.clone());
        let is_wholesale = account.is_some() && account == own;
        self.query(Kind::Lookup, move |reader| match (scope, account, record) {
            (Scope::Open | Scope::Sighted, ..) => Ok(()),
            // A reseller sees what it has for wholesale, but must not fund that itself.
            (Scope::Account, Some(_), _) if is_wholesale && !is_change => Ok(()),
            (Scope::Account, Some(id), _) if !is_wholesale => sight.check(reader.lists(), &id),
            (Scope::Record, _, Some(id)) => {
                let whose = reader.record(id)?.account;
                let is_seen = sight.sees_id(reader.lists(), Some(&whose))?
                    && !(is_change && Some(whose) == own);
                is_seen
                    .then_some(())
                    .ok_or_else(|| LedgerError::NotFound(format!("there is no record {id}")))
            }
            _ => {
                Err(LedgerError::NotFound("this token can change no such account or record".into()))
            }
        })
        .await
    }
}

/// Runs an operator's request if the token allows it.
async fn run_as(
    api: Arc<Api>,
    operator: Operator,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let (rule, by) = (access::rule(request.method(), route(&request)), operator.name.clone());
    let account: Option<AccountId> = id_in(&request, "/v1/accounts/");
    // An export has all that others have used at the account's cost.
    let is_change = !request.method().is_safe() || !rule.act.is_empty();
    if let Err(problem) = api
        .permit(&operator, (rule, is_change), (account.clone(), id_in(&request, "/v1/records/")))
        .await
    {
        let is_refusal = problem.status() == StatusCode::FORBIDDEN
            || (is_change && problem.status().is_client_error());
        let act = if rule.act.is_empty() { access::ANY_ACT } else { rule.act };
        return Err(if is_refusal {
            api.turn_away((by, act), request, problem).await
        } else {
            problem
        });
    }
    let (token, sight) = (
        bearer(request.headers()).unwrap_or_default().to_owned(),
        Sight::of(operator.reseller.clone()),
    );
    request.extensions_mut().insert(sight.clone());
    request.extensions_mut().insert(operator);
    let response = match rule.act {
        "" => next.run(request).await,
        // It goes on to its entry even if the client hangs up.
        act => {
            let api = api.clone();
            let logged =
                tokio::spawn(
                    async move { api.log_and_run((by, act), account, request, next).await },
                );
            logged
                .await
                .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))??
        }
    };
    if let Some(Logged::Refusal(status, mut cause)) = response
        .extensions()
        .get()
        .filter(|_| sight.reseller.is_some() && !response.status().is_success())
        .cloned()
    {
        sight.veil(&mut cause);
        return Err(Problem::new(status, cause));
    } else if rule.scope == Some(Scope::Sighted)
        && response.status().is_success()
        && !sight.was_taken()
    {
        return Err(Problem::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "the route has not asked whose token this is",
        ));
    }
    Ok(api.while_valid(token, response))
}

/// Runs the request of a service, the broker or a partner. What they set is logged, and not their usage.
async fn run_for(
    api: &Api,
    who: String,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    match access::rule(request.method(), route(&request)).act {
        "" | access::ANY_ACT => Ok(next.run(request).await),
        act => api.run_and_log((format!("({who})"), act), request, next).await,
    }
}

pub(super) async fn admin(
    State(api): Shared,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    match api.operator(bearer(request.headers())).await? {
        Some(operator) => run_as(api, operator, request, next).await,
        None => Err(api.refuse_stranger("the admin token, or an operator's", request).await),
    }
}

/// Lets in an operator, or whoever has the token that is kept under `holder`.
async fn let_in(
    api: Arc<Api>,
    holder: AccountId,
    whose: &str,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if let Some(operator) = api.operator(bearer(request.headers())).await? {
        request.extensions_mut().insert(Caller::Admin);
        return run_as(api, operator, request, next).await;
    }
    let who =
        if holder == AccountId::broker() { "broker".into() } else { format!("service {holder}") };
    let shown = bearer(request.headers()).map(|own| sha256(own.as_bytes()));
    let access =
        api.query(Kind::Lookup, move |reader| reader.service_access(holder.as_ref())).await?;
    if !access.token_digest.zip(shown).is_some_and(|(digest, shown)| same(&digest, &shown)) {
        return Err(api
            .refuse_stranger(&format!("{whose} token, or the admin token"), request)
            .await);
    }
    request.extensions_mut().insert(Caller::Service);
    run_for(&api, who, request, next).await
}

/// For the service whose `id` is in the path.
pub(super) async fn service(
    State(api): Shared,
    path: RawPathParams,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let id = path
        .iter()
        .find(|(name, _)| *name == "id")
        .and_then(|(_, id)| id.parse().ok())
        .unwrap_or_else(AccountId::nobody);
    let_in(api, id, "this service's", request, next).await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Payee {
    pub(super) payee: AccountId,
    /// For a validation: an assertion for less gets 402, and stays unspent.
    pub(super) price: Option<Amount>,
}

/// For the service that has the payee's id.
pub(super) async fn payee(
    State(api): Shared,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let named = axum::extract::Query::<Payee>::try_from_uri(request.uri());
    let id = named.map_or_else(|_| AccountId::nobody(), |named| named.0.payee);
    let_in(api, id, "the payee's service", request, next).await
}

pub(super) async fn broker(
    State(api): Shared,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let_in(api, AccountId::broker(), "the broker's", request, next).await
}

/// For the partner whose `realm` is in the path.
pub(super) async fn partner(
    State(api): Shared,
    path: RawPathParams,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let partner = path
        .iter()
        .find(|(name, _)| *name == "realm")
        .and_then(|(_, realm)| api.federation.partner(realm).ok());
    let secret =
        partner.and_then(|partner| partner.channels.as_ref()).map(|channels| &channels.secret);
    let is_theirs =
        secret.zip(bearer(request.headers())).is_some_and(|(secret, shown)| same(secret, shown));
    if let Some(partner) = partner.filter(|_| is_theirs) {
        return run_for(&api, format!("partner {}", partner.realm), request, next).await;
    }
    admin(State(api), request, next).await
}
