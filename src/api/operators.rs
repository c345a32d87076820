//! Routes for operators' tokens, and for the audit log.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Shared;
use super::done::Done;
use super::extract::{Body, Path, Query, page_size};
use super::problem::Problem;
use super::secrets::{random_bytes, sha256};
use crate::engine;
use crate::ledger::{Change, LedgerError, Operator, Page, Paging, Role, commands};
use crate::model::{Amount, Invalid, Serial, limits};

/// The name of the token in `http.token_file`.
pub(super) const ADMIN: &str = "admin";
const NAME_BYTES: usize = 64;
const MOST_TOKENS: usize = 1000;
/// For one act and one day, in the currency.
const DESK_CEILINGS: (i64, i64) = (100, 1000);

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
    /// It sees and changes only this reseller's accounts.
    reseller: Option<Box<str>>,
    /// The most money that one act may move, and all acts of one day. For the role desk, 100 and 1,000 of the currency unless set.
    max_amount: Option<Amount>,
    max_per_day: Option<Amount>,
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
    Body(NewToken { name, role, reseller, max_amount, max_per_day }): Body<NewToken>,
) -> Result<impl IntoResponse, Problem> {
    let is_plain = name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-@".contains(&byte));
    if !is_plain || name.len() > NAME_BYTES {
        let cause = format!(
            "a token's name has up to {NAME_BYTES} ASCII letters and digits, and after the first also . _ - and @"
        );
        return Err(LedgerError::from(Invalid(cause)).into());
    }
    if reseller.as_ref().is_some_and(|own| !(1..=limits::TEXT_BYTES).contains(&own.len())) {
        return Err(LedgerError::from(Invalid(format!(
            "a reseller's id has 1 to {} bytes",
            limits::TEXT_BYTES
        )))
        .into());
    } else if max_amount.into_iter().chain(max_per_day).any(|own| own < Amount::ZERO) {
        return Err(LedgerError::from(Invalid("a ceiling must not be negative".into())).into());
    } else if role == Role::Admin && max_amount.or(max_per_day).is_some() {
        return Err(LedgerError::from(Invalid(
            "an admin has ways round any ceiling; choose the role desk".into(),
        ))
        .into());
    }
    let usual =
        |count| api.settings.currency.to_units(count, 0, None).filter(|_| role == Role::Desk);
    let (max_amount, max_per_day) =
        (max_amount.or(usual(DESK_CEILINGS.0)), max_per_day.or(usual(DESK_CEILINGS.1)));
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
        reseller,
        max_amount,
        max_per_day,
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
