//! Writing the audit log: who asked for what, what has changed, and why something was refused.

use std::collections::{BTreeMap, BTreeSet};

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Query, RawPathParams, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::middleware::Next;
use axum::response::Response;
use hyper::body::Body as _;
use serde_json::{Map, Value, json};

use super::Api;
use super::extract::Raw;
use super::logged::{LOGGED_BYTES, Logged, cut};
use super::problem::Problem;
use super::queries::Kind;
use crate::engine;
use crate::ledger::{Change, LedgerError, commands};
use crate::model::AccountId;

/// Fields of a body, and parameters of a query, whose values are worth money or let somebody in.
const SECRETS: [&str; 7] =
    ["assertion", "ticket", "token", "access_token", "password", "code", "secret"];
/// The largest body that is read for its summary.
const READ_BYTES: u64 = 64 << 10;
/// Requests that are not let in get so many entries at once, and then one in each such time.
const RATION: (u32, Duration) = (30, Duration::from_secs(2));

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

fn plain(value: &Value) -> String {
    match value {
        Value::Null => "none".into(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// A URL may have a password before its host, and a key in its query.
fn hide_secrets(body: &mut Value) {
    // What is no JSON has no fields to tell apart.
    if body.as_str().is_some_and(|text| text.to_ascii_lowercase().contains("passw")) {
        *body = "…".into();
    }
    body.as_array_mut().into_iter().flatten().for_each(hide_secrets);
    for (name, value) in body.as_object_mut().into_iter().flatten() {
        hide_secrets(value);
        let url = value.as_str().filter(|_| name == "url").map(str::parse::<Uri>);
        if SECRETS.contains(&name.as_str())
            || name.to_ascii_lowercase().starts_with("passw")
            || url.is_some()
        {
            let host =
                url.and_then(Result::ok).and_then(|own| own.host().map(|host| format!("{host}/")));
            *value = format!("{}…", host.unwrap_or_default()).into();
        }
    }
}

/// The entry for a request that is yet to be answered. A `body` that is no JSON is a string.
async fn entry(by: String, act: &str, head: &mut Parts, mut body: Option<Value>) -> Change {
    let mut values: BTreeMap<String, String> =
        Query::try_from_uri(&head.uri).map(|Query(all)| all).unwrap_or_default();
    let has_secret = values.keys().any(|name| SECRETS.contains(&name.as_str()));
    let path = cut(head
        .uri
        .path_and_query()
        .filter(|_| !has_secret)
        .map_or(head.uri.path(), |path| path.as_str()));
    body.iter_mut().for_each(hide_secrets);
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
    Change {
        body: body
            .map(|own| plain(&own))
            .filter(|own| own.len() <= LOGGED_BYTES)
            .map(|own| cut(&own)),
        status: None,
        ..change
    }
}

/// The same with the request's body, unless that is a file or an assertion.
async fn begin(by: String, act: &str, request: Request) -> Result<(Change, Request), Problem> {
    let ((mut head, mut body), mut json) = (request.into_parts(), None);
    let is_left_out = ["/v1/decks/", "/v1/payments/", "/v1/cdrs/"]
        .iter()
        .any(|own| head.uri.path().starts_with(own));
    if !is_left_out && body.size_hint().lower() <= READ_BYTES {
        let mut whole = Request::new(body);
        *whole.extensions_mut() = head.extensions.clone();
        let Raw(bytes) = Raw::from_request(whole, &()).await?;
        let document = || {
            str::from_utf8(&bytes)
                .ok()
                .filter(|own| own.trim_start().starts_with('<'))
                .map(Value::from)
        };
        (json, body) =
            (serde_json::from_slice(&bytes).ok().or_else(document), Body::from(bytes.clone()));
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
        let only_in = |sign: &str, one: &Value, other: &Value| -> Vec<String> {
            let has = |item: &&Value| other.as_array().is_some_and(|all| all.contains(item));
            one.as_array()
                .into_iter()
                .flatten()
                .filter(|own| !has(own))
                .map(|own| format!("{sign} {}", plain(own)))
                .collect()
        };
        match () {
            () if old == new => None,
            () if key == "payer_certificate" => Some(format!("{name} changed")),
            () if old.is_array() || new.is_array() => {
                let all = [only_in("with", new, old), only_in("without", old, new)].concat();
                (!all.is_empty()).then(|| format!("{name} {}", all.join(", ")))
            }
            () => Some(format!("{name} {} → {}", told(old), told(new))),
        }
    };
    BTreeSet::from_iter(old.keys().chain(new.keys())).into_iter().filter_map(difference).collect()
}

impl Api {
    /// Those settings of an account that a route can change, by the `rest` of its path.
    async fn settings_of(&self, id: &AccountId, rest: &str) -> Option<Map<String, Value>> {
        let id = id.clone();
        let account = self.query(Kind::Lookup, move |reader| reader.account(&id)).await.ok()?;
        let plan = account.subscription.as_ref();
        let next =
            plan.and_then(|own| own.next.as_ref()).map(|own| own.0.as_deref().unwrap_or("no plan"));
        let suspension = account.suspension().map(|own| {
            plain(&json!(own.kind)) + &own.reason.map(|own| format!(" ({own})")).unwrap_or_default()
        });
        let settings = match rest.split('/').next() {
            Some("") => json!(account.profile),
            Some("plan") => json!({ "plan": plan.map(|own| &own.plan), "next_plan": next }),
            Some("suspension") => json!({ "suspension": suspension }),
            Some("identities") if rest.ends_with("/block") => json!({ "blocked": account.blocked }),
            Some("identities") => json!({ "identities": account.profile.identities }),
            _ => return None,
        };
        settings.as_object().cloned()
    }

    /// Whether a request's Idempotency-Key has moved an account's money already.
    async fn is_repeat(&self, id: &AccountId, headers: &HeaderMap) -> bool {
        let key = headers.get("idempotency-key").and_then(|own| own.to_str().ok());
        let Some((id, key)) = key.map(|key| (id.clone(), key.to_owned())) else { return false };
        self.query(Kind::Lookup, move |reader| reader.has_receipt(&id, &key)).await.unwrap_or(false)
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
        let rest = request.uri().path().splitn(5, '/').nth(4).unwrap_or_default().to_owned();
        let (old, is_repeat) = match &account {
            Some(id) => (
                self.settings_of(id, &rest).await,
                request.method() == Method::POST && self.is_repeat(id, request.headers()).await,
            ),
            None => (None, false),
        };
        let response = next.run(request).await;
        finish(&mut change, &response);
        if let Some(id) = account.filter(|_| change.cause.is_none()) {
            let said = match self.settings_of(&id, &rest).await {
                Some(new) if old.as_ref() == Some(&new) => vec!["nothing changed".into()],
                Some(mut new) if old.is_none() => {
                    new.retain(|_, value| *value != "0");
                    [vec!["made".into()], differences(&Map::new(), &new)].concat()
                }
                Some(new) => differences(&old.unwrap_or_default(), &new),
                None => Vec::from_iter(is_repeat.then(|| "a repeat, which books nothing".into())),
            };
            let body = change.body.clone();
            Logged::changes(said).complete(&mut change);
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
