//! The route that says why calls were refused or cut off.

use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;
use serde::Deserialize;
use utoipa::IntoParams;

use super::Shared;
use super::extract::{Query, page_size};
use super::problem::Problem;
use super::sight::Sight;
use crate::aggregator::Refused;
use crate::engine;
use crate::ledger::{Page, Paging, Whose};
use crate::model::{AccountId, Identity, Invalid, Serial, Time};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct RefusalFilter {
    account: Option<AccountId>,
    /// An identity that the requests have named, or a number as it is dialled. It need be nobody's.
    identity: Option<String>,
    from: Option<Time>,
    to: Option<Time>,
    /// `next` of the page before.
    cursor: Option<Serial>,
    /// Items on a page: 100 unless set, 1000 at most.
    limit: Option<usize>,
}

/// List the refusals and cut-offs of the last 30 days, the newest first
#[utoipa::path(get, path = "/v1/refusals", operation_id = "list_refusals", params(RefusalFilter), responses((status = OK, body = Page<Refused>)))]
pub(super) async fn list(
    State(api): Shared,
    sight: Sight,
    headers: HeaderMap,
    Query(filter): Query<RefusalFilter>,
) -> Result<Response, Problem> {
    let RefusalFilter { account, identity, from, to, cursor, limit } = filter;
    let whose = match (account, identity) {
        (Some(_), Some(_)) => return Err(Invalid("name either account or identity".into()).into()),
        (Some(id), None) => Whose::Account(id),
        (None, Some(text)) if text.contains(':') => Whose::Identity(text.parse()?),
        (None, Some(text)) => {
            Whose::Identity(api.settings.numbering.international(&text).parse::<Identity>()?)
        }
        (None, None) => Whose::All,
    };
    let paging = Paging { from, to, cursor, ..Paging::all(true, page_size(limit)?) };
    api.list(&headers, move |lists, next| {
        if let Whose::Account(id) = &whose {
            sight.check(lists, &lists.account(id)?.id)?;
        }
        let Page { items, next } = lists.refusals(&whose, paging.after(next), engine::now())?;
        Ok(Page { items: sight.keep(lists, items, |own| own.account.as_ref())?, next })
    })
    .await
}
