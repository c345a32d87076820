//! Writing the audit log: who asked for what, what has changed, and why something was refused.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Query, RawPathParams, Request};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponseParts, Response, ResponseParts};
use hyper::body::Body as _;
use serde_json::{Map, Value, json};

use super::Api;
use super::extract::Raw;
use super::problem::Problem;
use super::queries::Kind;
use crate::engine;
use crate::ledger::{Change, LedgerError, commands};
use crate::model::AccountId;

/// Of a body, a path, a summary or a cause.
const LOGGED_BYTES: usize = 1024;
/// Requests that are not let in get so many entries at once, and then one in each such time.
const RATION: (u32, Duration) = (30, Duration::from_secs(2));

/// What a route adds to its entry.
#[derive(Clone)]
pub(super) enum Logged {
    Changes(Vec<String>),
    Refusal(StatusCode, String),
}

impl Logged {
    pub(super) fn changes(changes: impl IntoIterator<Item = String>) -> Self {
        Self::Changes(changes.into_iter().collect())
    }

    pub(super) fn complete(self, change: &mut Change) {
        match self {
            Self::Refusal(status, cause) => {
                (change.status, change.cause) = (Some(status.as_u16()), Some(cut(&cause)))
            }
            Self::Changes(all) => {
                let act = change.summary.take().unwrap_or_default();
                change.summary = Some(if all.is_empty() {
                    act
                } else {
                    cut(&format!("{act}: {}", all.join("; ")))
                });
                change.body.get_or_insert_with(|| json!({ "changes": all }).to_string());
            }
        }
    }
}

impl IntoResponseParts for Logged {
    type Error = Infallible;

    fn into_response_parts(self, mut parts: ResponseParts) -> Result<ResponseParts, Infallible> {
        parts.extensions_mut().insert(self);
        Ok(parts)
    }
}

/// Keeps whoever can reach the port from filling the store. It has when the ration is whole
/// again, and how many entries have been left out.
#[derive(Default)]
pub(crate) struct Ration(Mutex<(Option<Instant>, u64)>);

impl Ration {
    /// If there is room for an entry: how many have been left out since the last.
    fn take(&self) -> Option<u64> {
        let (now, (whole, left_out)) =
            (Instant::now(), &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        let next = whole.unwrap_or(now).max(now) + RATION.1;
        if next > now + RATION.1 * RATION.0 {
            *left_out += 1;
            return None;
        }
        *whole = Some(next);
        Some(std::mem::take(left_out))
    }
}

fn cut(text: &str) -> String {
    match text.len() > LOGGED_BYTES {
        true => format!("{}…", &text[..text.floor_char_boundary(LOGGED_BYTES)]),
        false => text.into(),
    }
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => "none".into(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// The entry for a request that is yet to be answered.
async fn entry(by: String, act: &str, head: &mut Parts, body: Option<Value>) -> Change {
    let path = cut(head.uri.path_and_query().map_or("", |path| path.as_str()));
    let mut values: BTreeMap<String, String> =
        Query::try_from_uri(&head.uri).map(|Query(all)| all).unwrap_or_default();
    let fields = body.iter().filter_map(Value::as_object).flatten();
    values.extend(fields.map(|(name, value)| (name.clone(), plain(value))));
    if let Ok(named) = RawPathParams::from_request_parts(head, &()).await {
        values.extend(named.iter().map(|(name, value)| (name.into(), value.into())));
    }
    values.extend([
        ("method".into(), head.method.to_string()),
        ("path".into(), head.uri.path().into()),
    ]);
    let parts = act.split(['{', '}']).enumerate();
    let summary: String = parts
        .map(
            |(place, part)| {
                if place % 2 == 0 { part } else { values.get(part).map_or("", String::as_str) }
            },
        )
        .collect();
    let change = Change::done(&by, (head.method.as_str(), &path), cut(&summary), engine::now());
    Change { body: body.map(|own| own.to_string()), status: None, ..change }
}

/// The same with the request's body, if that is small.
async fn begin(by: String, act: &str, request: Request) -> Result<(Change, Request), Problem> {
    let ((mut head, mut body), mut json) = (request.into_parts(), None);
    if body.size_hint().exact().is_some_and(|length| length <= LOGGED_BYTES as u64) {
        let Raw(bytes) = Raw::from_request(Request::new(body), &()).await?;
        (json, body) = (serde_json::from_slice(&bytes).ok(), Body::from(bytes));
    }
    Ok((entry(by, act, &mut head, json).await, Request::from_parts(head, body)))
}

fn finish(change: &mut Change, response: &Response) {
    change.status = Some(response.status().as_u16());
    response.extensions().get::<Logged>().cloned().into_iter().for_each(|own| own.complete(change));
}

/// How an account's settings differ, like `credit limit 0 VU → 100 VU`.
fn differences(old: &Map<String, Value>, new: &Map<String, Value>) -> Vec<String> {
    let difference = |key: &String| {
        let [old, new] = [old, new].map(|own| own.get(key).unwrap_or(&Value::Null));
        let (name, unit) = (key.replace('_', " "), if key.ends_with("limit") { " VU" } else { "" });
        let told = |own: &Value| plain(own) + if own.is_null() { "" } else { unit };
        let only_in = |sign: char, one: &Value, other: &Value| -> Vec<String> {
            let has = |item: &&Value| other.as_array().is_some_and(|all| all.contains(item));
            one.as_array()
                .into_iter()
                .flatten()
                .filter(|own| !has(own))
                .map(|own| format!("{sign}{}", plain(own)))
                .collect()
        };
        match () {
            () if old == new => None,
            () if key == "payer_certificate" => Some(format!("{name} changed")),
            () if old.is_array() || new.is_array() => {
                let all = [only_in('+', new, old), only_in('−', old, new)].concat();
                (!all.is_empty()).then(|| format!("{name} {}", all.join(" ")))
            }
            () => Some(format!("{name} {} → {}", told(old), told(new))),
        }
    };
    BTreeSet::from_iter(old.keys().chain(new.keys())).into_iter().filter_map(difference).collect()
}

impl Api {
    /// All that an operator sets of an account. `None` if there is none, or it cannot be read.
    async fn settings_of(&self, id: Option<&AccountId>) -> Option<Map<String, Value>> {
        let id = id?.clone();
        let account = self.query(Kind::Lookup, move |reader| reader.account(&id)).await.ok()?;
        let Value::Object(mut all) = json!(account.profile) else { return None };
        let plan = account.subscription.as_ref();
        let next =
            plan.and_then(|own| own.next.as_ref()).map(|own| own.0.as_deref().unwrap_or("no plan"));
        let suspension = account.suspension().map(|own| {
            own.reason.map_or(json!(own.kind), |reason| {
                format!("{} ({reason})", plain(&json!(own.kind))).into()
            })
        });
        let more = [
            ("plan", json!(plan.map(|own| &own.plan))),
            ("next_plan", json!(next)),
            ("suspension", json!(suspension)),
            ("blocked", json!(account.blocked)),
        ];
        all.extend(more.map(|(name, value)| (name.into(), value)));
        Some(all)
    }

    /// Runs an operator's request, which is logged before it is made. `account` is the one that it is for.
    pub(super) async fn log_and_run(
        &self,
        (by, act): (String, &str),
        account: Option<AccountId>,
        request: Request,
        next: Next,
    ) -> Result<Response, Problem> {
        let (mut change, request) = begin(by, act, request).await?;
        let id = match self.engine.run(commands::log_change(None, change.clone())).await {
            // A backup is needed most when nothing can be written.
            Err(LedgerError::Store(_)) if request.method() == Method::GET => None,
            // The first shard is down, and the accounts on the others must still be served.
            Err(LedgerError::Unavailable(_)) => None,
            logged => Some(logged?),
        };
        let old = self.settings_of(account.as_ref()).await;
        let response = next.run(request).await;
        finish(&mut change, &response);
        if let Some(new) =
            self.settings_of(account.as_ref().filter(|_| change.cause.is_none())).await
        {
            let made = (response.status() == StatusCode::CREATED && old.is_none())
                .then(|| "made".to_owned());
            let all = made.into_iter().chain(differences(&old.unwrap_or_default(), &new));
            let body = change.body.clone();
            Logged::changes(all).complete(&mut change);
            change.body = body;
        }
        tracing::info!(
            by = change.by,
            method = change.method,
            path = change.path,
            status = change.status,
            "changed"
        );
        if id.is_some() {
            let _ = self.engine.run(commands::log_change(id, change)).await;
        }
        Ok(response)
    }

    /// Runs the request of a partner or a service, and logs what has come of it.
    pub(super) async fn run_and_log(
        &self,
        (by, act): (String, &str),
        request: Request,
        next: Next,
    ) -> Result<Response, Problem> {
        let (mut change, request) = begin(by, act, request).await?;
        let response = next.run(request).await;
        finish(&mut change, &response);
        self.log_rationed(change).await;
        Ok(response)
    }

    /// Logs a request that is not let in, and gives the `problem` back.
    pub(super) async fn turn_away(
        &self,
        (by, act): (String, &str),
        request: Request,
        problem: Problem,
    ) -> Problem {
        // A stranger's body is not waited for.
        let begun = match problem.status() {
            StatusCode::UNAUTHORIZED => {
                Some(entry(by, act, &mut request.into_parts().0, None).await)
            }
            _ => begin(by, act, request).await.ok().map(|(change, _)| change),
        };
        if let Some(mut change) = begun {
            Logged::Refusal(problem.status(), problem.detail.clone()).complete(&mut change);
            self.log_rationed(change).await;
        }
        problem
    }

    async fn log_rationed(&self, mut change: Change) {
        if let Some(cause) = &mut change.cause {
            match self.refusals_logged.take() {
                None => return,
                Some(0) => {}
                Some(count) => {
                    *cause +=
                        &format!(" (and {count} refused requests before it, which have no entry)")
                }
            }
        }
        if let Err(error) = self.engine.run(commands::log_change(None, change)).await {
            tracing::warn!(%error, "a request is not in the audit log");
        }
    }
}
