//! Operators: what each role may do, their tokens, and the log of their changes.

use axum::body::Body as RawBody;
use axum::extract::{FromRequest, Request, State};
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use hyper::body::Body as _;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::done::Done;
use super::extract::{Body, Path, Query, Raw, page_size};
use super::problem::Problem;
use super::secrets::{random_bytes, sha256};
use super::{Api, Shared};
use crate::engine;
use crate::ledger::{Change, LedgerError, Operator, Page, Paging, Role, commands};
use crate::model::{Invalid, Serial};

/// The name of the token in `http.token_file`.
pub(super) const ADMIN: &str = "admin";
const NAME_BYTES: usize = 64;
const MOST_TOKENS: usize = 1000;
/// Of a body or a path in the log.
const LOGGED_BYTES: usize = 1024;

/// What a route has changed, for the audit log in place of the request's body.
#[derive(Clone)]
pub(super) struct Logged(pub(super) String);

/// The least role that may send a request, and whether the request is logged.
fn rule(method: &Method, path: &str) -> (Role, bool) {
    let parts: Vec<_> = path.split('/').skip(2).collect();
    match (matches!(*method, Method::GET | Method::HEAD), &parts[..]) {
        (true, ["backup"]) => (Role::Admin, true),
        // Whoever sees a call's change token can spend it.
        (true, ["tokens" | "changes" | "payments", ..]) => (Role::Admin, false),
        (true, ["trace"]) => (Role::Support, false),
        (true, _) => (Role::ReadOnly, false),
        (_, ["decks", _, "checks"] | ["federation", _, "reconciliations"]) => {
            (Role::Support, false)
        }
        (
            _,
            ["accounts", _, "topups" | "bundles" | "suspension"]
            | ["accounts", _, "identities", _, "block"]
            | ["sessions", ..],
        ) => (Role::Support, true),
        // Usage leaves charge records.
        (_, ["services", _, "events" | "sessions", ..]) => (Role::Admin, false),
        _ => (Role::Admin, true),
    }
}

/// Runs an operator's request if the role allows it. A change is logged before it is made.
pub(super) async fn run_as(
    api: &Api,
    operator: Operator,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let (least, is_logged) = rule(request.method(), request.uri().path());
    if operator.role < least {
        let cause = format!(
            "this needs a token with the role {}",
            if least == Role::Admin { "admin" } else { "support or admin" }
        );
        return Err(Problem::new(StatusCode::FORBIDDEN, cause));
    }
    request.extensions_mut().insert(operator.clone());
    if !is_logged {
        return Ok(next.run(request).await);
    }
    let (head, mut body) = request.into_parts();
    let (path, mut text) = (head.uri.path_and_query().map_or("", |path| path.as_str()), None);
    if body.size_hint().exact().is_some_and(|length| length <= LOGGED_BYTES as u64) {
        let Raw(bytes) = Raw::from_request(Request::new(body), &()).await?;
        text =
            serde_json::from_slice::<serde_json::Value>(&bytes).ok().map(|json| json.to_string());
        body = RawBody::from(bytes);
    }
    let mut change = Change {
        id: Serial::default(),
        time: engine::now(),
        by: operator.name,
        method: head.method.to_string(),
        path: path.chars().take(LOGGED_BYTES).collect(),
        body: text,
        status: None,
    };
    let id = match api.engine.run(commands::log_change(None, change.clone())).await {
        // A backup is needed most when nothing can be written.
        Err(LedgerError::Store(_)) if head.method == Method::GET => None,
        // The first shard is down, and the accounts on the others must still be served.
        Err(LedgerError::Unavailable(_)) => None,
        logged => Some(logged?),
    };
    let response = next.run(Request::from_parts(head, body)).await;
    change.status = Some(response.status().as_u16());
    change.body = response.extensions().get().map(|Logged(text)| text.clone()).or(change.body);
    tracing::info!(
        by = change.by,
        method = change.method,
        path = change.path,
        status = change.status,
        "changed"
    );
    if id.is_some() {
        let _ = api.engine.run(commands::log_change(id, change)).await;
    }
    Ok(response)
}

/// The name and the role of the token that asks.
#[utoipa::path(get, path = "/v1/whoami", responses((status = OK, body = Operator)))]
pub(super) async fn whoami(Extension(operator): Extension<Operator>) -> Json<Operator> {
    Json(operator)
}

/// The operators' tokens, without their secrets.
#[utoipa::path(get, path = "/v1/tokens", operation_id = "list_tokens", responses((status = OK, body = Page<Operator>)))]
pub(super) async fn list(State(api): Shared) -> Result<Json<Page<Operator>>, Problem> {
    Ok(Json(Page { items: api.read(|reader| reader.operators()).await?, next: None }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewToken {
    name: String,
    role: Role,
}

#[derive(Serialize, ToSchema)]
pub(super) struct IssuedToken {
    /// It is shown only now.
    token: String,
}

/// Makes a token for an operator.
#[utoipa::path(post, path = "/v1/tokens", request_body = NewToken, responses((status = CREATED, body = IssuedToken)))]
pub(super) async fn issue(
    State(api): Shared,
    Body(NewToken { name, role }): Body<NewToken>,
) -> Result<impl IntoResponse, Problem> {
    let is_plain = name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-@".contains(&byte));
    if !is_plain || name.len() > NAME_BYTES {
        let cause = format!(
            "a token's name has up to {NAME_BYTES} ASCII letters and digits, and after the first also . _ - and @"
        );
        return Err(LedgerError::from(Invalid(cause)).into());
    }
    let known = api.read(|reader| reader.operators()).await?;
    if name == ADMIN || known.iter().any(|known| known.name == name) {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            format!("there is a token {name:?} already; choose another name"),
        ));
    } else if known.len() >= MOST_TOKENS {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            format!("there may be {MOST_TOKENS} tokens; revoke one first"),
        ));
    }
    let token = format!("{name}.{}", hex::encode(random_bytes()?));
    let operator = Operator {
        name: name.clone(),
        role,
        created: Some(engine::now()),
        token_digest: sha256(token.as_bytes()),
    };
    api.engine.run(commands::set_operator(name, Some(operator))).await?;
    Ok((StatusCode::CREATED, Json(IssuedToken { token })))
}

/// Revokes an operator's token, at once.
#[utoipa::path(delete, path = "/v1/tokens/{name}", params(("name" = String, Path)), responses((status = OK, body = Done)))]
pub(super) async fn revoke(
    State(api): Shared,
    Path(name): Path<String>,
) -> Result<Json<Done>, Problem> {
    let wanted = name.clone();
    if api.read(move |reader| reader.operator(&wanted)).await?.is_none() {
        let hint =
            if name == ADMIN { "; change that one in http.token_file, and restart" } else { "" };
        return Err(Problem::new(
            StatusCode::NOT_FOUND,
            format!("there is no token {name:?} to revoke{hint}"),
        ));
    }
    api.engine.run(commands::set_operator(name, None)).await?;
    Ok(Done::json())
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct ChangeFilter {
    cursor: Option<Serial>,
    limit: Option<usize>,
}

/// Who has changed what, the latest first.
#[utoipa::path(get, path = "/v1/changes", params(ChangeFilter), responses((status = OK, body = Page<Change>)))]
pub(super) async fn changes(
    State(api): Shared,
    Query(filter): Query<ChangeFilter>,
) -> Result<Json<Page<Change>>, Problem> {
    let paging = Paging {
        from: None,
        to: None,
        newest_first: true,
        cursor: filter.cursor,
        limit: page_size(filter.limit)?,
    };
    Ok(Json(api.read(move |reader| reader.lists().changes(paging)).await?))
}
