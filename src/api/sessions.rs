//! Routes for open sessions, and for watching their messages.

use std::convert::Infallible;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use tokio::sync::broadcast::error::RecvError;
use tokio_stream::wrappers::ReceiverStream;
use utoipa::IntoParams;

use super::extract::{Path, Query, name_after, name_cursor, page_size};
use super::problem::Problem;
use super::sight::Sight;
use super::{Api, Shared};
use crate::aggregator::{Demand, Summary};
use crate::engine;
use crate::ledger::{Page, Reader, commands};
use crate::mediation::TraceFilter;
use crate::model::{AccountId, Identity, Invalid, SessionId, limits};

/// A silent trace sends an empty line this often, to find out whether anyone still reads it.
const TRACE_PULSE: Duration = Duration::from_secs(15);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct SessionFilter {
    /// Only those that this account uses or pays for.
    account: Option<AccountId>,
    /// `next` of the page before.
    cursor: Option<String>,
    /// Items on a page: 100 unless set, 1000 at most.
    limit: Option<usize>,
}

impl Api {
    /// The open sessions that an account uses or pays for, in the order of their ids.
    pub(super) async fn sessions_of(
        &self,
        account: AccountId,
        after: Option<Vec<u8>>,
        limit: usize,
    ) -> Result<Page<Summary>, Problem> {
        let mut ids = self.engine.sessions_of(account, after, limit + 1).await?;
        let has_more = ids.len() > limit;
        ids.truncate(limit);
        let next = ids.last().filter(|_| has_more).map(hex::encode);
        let items = self.read(move |reader| reader.lists().summaries(&ids)).await?;
        Ok(Page { items, next })
    }
}

/// List open sessions
#[utoipa::path(get, path = "/v1/sessions", operation_id = "list_sessions", params(SessionFilter), responses((status = OK, body = Page<Summary>)))]
pub(super) async fn list(
    State(api): Shared,
    sight: Sight,
    headers: HeaderMap,
    Query(filter): Query<SessionFilter>,
) -> Result<Response, Problem> {
    let (after, limit) = (name_cursor(filter.cursor)?, page_size(filter.limit)?);
    if let Some(account) = filter.account {
        let (account, sight) = api.check_seen(sight, account).await?;
        let Page { items, next } = api.sessions_of(account, after, limit).await?;
        let items = api
            .read(move |reader| sight.keep(reader.lists(), items, |own| own.account.as_ref()))
            .await?;
        return Ok(Json(Page { items, next }).into_response());
    }
    api.list(&headers, move |lists, next| {
        let Page { items, next } =
            lists.sessions(name_after(next, &after).as_deref(), limit)?.map(|own| own.summary());
        Ok(Page { items: sight.keep(lists, items, |own| own.account.as_ref())?, next })
    })
    .await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Whose {
    /// The service, if that runs the session over HTTP.
    service: Option<AccountId>,
}

impl Api {
    async fn demand(
        &self,
        (id, sight): (SessionId, Sight),
        whose: Whose,
        demand: Demand,
    ) -> Result<(StatusCode, Json<Summary>), Problem> {
        let id = whose.service.map_or(id.clone(), |service| id.of_service(&service));
        let own = [id.clone()];
        let is_hidden = move |reader: Reader| {
            Ok(sight.reseller.is_some()
                && sight
                    .keep(reader.lists(), reader.lists().summaries(&own)?, |own| {
                        own.account.as_ref()
                    })?
                    .is_empty())
        };
        if self.read(is_hidden).await? {
            return Err(Problem::new(
                StatusCode::NOT_FOUND,
                format!("no session {:?} is open", id.to_string()),
            ));
        }
        Ok((StatusCode::ACCEPTED, Json(self.engine.run(commands::demand(id, demand)).await?)))
    }
}

/// Tell a session's client to stop it
///
/// It is granted nothing more, and is settled when the client reports or it times out.
#[utoipa::path(delete, path = "/v1/sessions/{id}", params(("id" = SessionId, Path), Whose), responses((status = ACCEPTED, body = Summary)))]
pub(super) async fn stop(
    State(api): Shared,
    sight: Sight,
    Path(id): Path<SessionId>,
    Query(whose): Query<Whose>,
) -> Result<(StatusCode, Json<Summary>), Problem> {
    api.demand((id, sight), whose, Demand::Stop).await
}

/// Tell a session's client to report now
#[utoipa::path(post, path = "/v1/sessions/{id}/reauthorisations", params(("id" = SessionId, Path), Whose), responses((status = ACCEPTED, body = Summary)))]
pub(super) async fn reauthorise(
    State(api): Shared,
    sight: Sight,
    Path(id): Path<SessionId>,
    Query(whose): Query<Whose>,
) -> Result<(StatusCode, Json<Summary>), Problem> {
    api.demand((id, sight), whose, Demand::Report).await
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Watched {
    /// Any identity of a subscriber.
    identity: Option<Identity>,
    /// The Origin-Host of a peer or of a client behind a relay, or the address or NAS-Identifier of a RADIUS client.
    peer: Option<String>,
}

impl Api {
    async fn filter(&self, watched: Watched) -> Result<TraceFilter, Problem> {
        let identity = match (watched.identity, watched.peer) {
            (Some(identity), None) => identity,
            (None, Some(host)) => return Ok(TraceFilter::Peer(host, [].into())),
            _ => return Err(Invalid("name either identity or peer".into()).into()),
        };
        let wanted = identity.clone();
        let Some(account) = self.read(move |reader| reader.account_of(&wanted)).await? else {
            return Ok(TraceFilter::Subscriber(vec![identity], [].into()));
        };
        let open = self.sessions_of(account.id.clone(), None, limits::PAGE_ITEMS).await?.items;
        let own = open.into_iter().filter(|session| session.is_used_by(&account.id));
        Ok(TraceFilter::Subscriber(
            account.profile.identities.clone(),
            own.map(|session| session.id.parent().unwrap_or(session.id)).collect(),
        ))
    }
}

/// Follow the Diameter and RADIUS messages of one subscriber or peer, decoded
#[utoipa::path(get, path = "/v1/trace", params(Watched), responses((status = OK, body = String, content_type = "text/plain")))]
pub(super) async fn trace(
    State(api): Shared,
    Query(watched): Query<Watched>,
) -> Result<impl IntoResponse, Problem> {
    let mut filter = api.filter(watched).await?;
    let place =
        api.turns.traces.clone().try_acquire_owned().map_err(|_| {
            Problem::new(StatusCode::TOO_MANY_REQUESTS, "too many traces are running")
        })?;
    let (mut passing, (lines, body)) =
        (api.tracer.watch(), tokio::sync::mpsc::channel::<Result<String, Infallible>>(64));
    let mut by_radius = api.radius_tracer.watch();
    tokio::spawn(async move {
        let mut text = "Tracing.\n".to_owned();
        while text.is_empty() || lines.send(Ok(text)).await.is_ok() {
            text = tokio::select! {
                () = lines.closed() => break,
                next = by_radius.recv() => match next {
                    Ok(traced) if filter.admits_radius(&traced, &api.settings.numbering) => {
                        let way = if traced.sent { "to" } else { "from" };
                        format!("\n{} {way} {}: {}", engine::now(), traced.client, api.settings.radius.describe(&traced.packet))
                    }
                    Ok(_) => String::new(),
                    Err(RecvError::Lagged(missed)) => format!("\n{missed} packets passed too fast to be looked at.\n"),
                    Err(RecvError::Closed) => break,
                },
                next = tokio::time::timeout(TRACE_PULSE, passing.recv()) => match next {
                    Ok(Ok(traced)) if filter.admits(&traced, &api.settings.numbering) => {
                        let way = if traced.sent { "to" } else { "from" };
                        format!("\n{} {way} {}: {}", engine::now(), traced.peer.host, api.settings.dictionary.describe(&traced.message))
                    }
                    Ok(Ok(_)) => String::new(),
                    Ok(Err(RecvError::Lagged(missed))) => format!("\n{missed} messages passed too fast to be looked at.\n"),
                    Ok(Err(RecvError::Closed)) => break,
                    Err(_) => "\n".into(),
                },
            };
        }
        drop(place);
    });
    Ok((
        [
            (header::CONTENT_TYPE, "text/plain; charset=utf-8"),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ],
        axum::body::Body::from_stream(ReceiverStream::new(body)),
    ))
}
