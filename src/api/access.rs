//! Who may use each route, and what the audit log calls it.
//!
//! A route that is not listed may be read by every operator, and changed only by an admin.

use axum::http::Method;

use crate::ledger::Role::{self, Admin, ReadOnly, Support};

#[derive(Clone, Copy)]
pub(super) struct Rule {
    pub(super) least: Role,
    /// For the audit log, with `{name}` for a value of the request. Empty if it is not logged.
    pub(super) act: &'static str,
}

/// Paths are without `/v1`.
#[rustfmt::skip]
const RULES: &[(&str, Role, &str)] = &[
    ("PUT /accounts/{id}", Admin, "Settings of {id}"),
    ("POST /accounts/{id}/topups", Support, "Top-up of {amount} VU for {id}"),
    ("POST /accounts/{id}/adjustments", Admin, "Adjustment of {amount} VU for {id}"),
    ("POST /accounts/{id}/fees", Admin, "Fee of {amount} VU for {id}"),
    ("POST /accounts/{id}/bundles", Support, "Sale of the bundle {bundle} to {id}"),
    ("POST /accounts/{id}/suspension", Support, "Suspension of {id}"),
    ("DELETE /accounts/{id}/suspension", Support, "End of the suspension of {id}"),
    ("PUT /accounts/{id}/plan", Admin, "Change of {id} to the plan {plan}"),
    ("DELETE /accounts/{id}/plan", Admin, "Cancellation of the plan of {id}"),
    ("DELETE /accounts/{id}/plan/next", Admin, "Withdrawal of the change of plan of {id}"),
    ("PUT /accounts/{id}/identities/{identity}", Admin, "New identity for {id}"),
    ("DELETE /accounts/{id}/identities/{identity}", Admin, "Removal of an identity of {id}"),
    ("POST /accounts/{id}/identities/{identity}/block", Support, "Block of an identity of {id}"),
    ("DELETE /accounts/{id}/identities/{identity}/block", Support, "End of a block of {id}"),
    ("PUT /accounts/{id}/sucl", Admin, "Usage limits of {id}"),
    ("DELETE /accounts/{id}/sucl", Admin, "Removal of usage limits of {id}"),
    ("PUT /groups/{id}/sucl", Admin, "Usage limits of the group {id}"),
    ("DELETE /groups/{id}/sucl", Admin, "Removal of usage limits of the group {id}"),
    ("POST /imports", Admin, "New accounts"),
    ("DELETE /sessions/{id}", Support, "Stop of the session {id}"),
    ("POST /sessions/{id}/reauthorisations", Support, "Re-authorisation of the session {id}"),
    ("GET /trace", Support, "Trace of {identity}{peer}"),
    ("POST /reloads", Admin, "Reload of the catalog"),
    ("POST /rollbacks", Admin, "Rollback of the catalog"),
    ("PUT /decks/{name}", Admin, "New rate deck {name}"),
    ("POST /decks/{name}/checks", Support, ""),
    ("PUT /services/{id}/stm", Admin, "Prices of the service {id}"),
    ("DELETE /services/{id}/stm", Admin, "Prices of the service {id}"),
    ("POST /services/{id}/token", Admin, "New token for the service {id}"),
    ("DELETE /services/{id}/token", Admin, "Revocation of the token of the service {id}"),
    ("PUT /services/{id}/interrupt", Admin, "New webhook for the service {id}"),
    ("DELETE /services/{id}/interrupt", Admin, "Removal of the webhook of the service {id}"),
    // Usage leaves charge records.
    ("POST /services/{id}/events", Admin, ""),
    ("POST /services/{id}/sessions", Admin, ""),
    ("POST /services/{id}/sessions/{session}/updates", Admin, ""),
    ("POST /services/{id}/sessions/{session}/termination", Admin, ""),
    ("POST /broker/token", Admin, "New token for the broker"),
    ("DELETE /broker/token", Admin, "Revocation of the broker's token"),
    ("PUT /broker/webhook", Admin, "New webhook for the broker"),
    ("POST /federation/{realm}/reconciliations", Support, ""),
    ("POST /federation/{realm}/corrections", Admin, "Acceptance of the figures of {realm}"),
    ("POST /federation/{realm}/settlements", Admin, "Settlement with {realm}"),
    ("PUT /federation/{realm}/statement", Admin, "Settlement with {realm}"),
    ("POST /federation/{realm}/imports", Admin, "Import of records of {realm}"),
    // Whoever sees a call's change token can spend it.
    ("GET /payments/calls/{id}", Admin, ""),
    ("GET /tokens", Admin, ""),
    ("POST /tokens", Admin, "New token {name} with the role {role}"),
    ("DELETE /tokens/{name}", Admin, "Revocation of the token {name}"),
    ("GET /changes", Admin, ""),
    ("GET /backup", Admin, "Backup"),
    ("POST /clock/confirmations", Admin, "Confirmation of the clock"),
];

/// What the audit log says of a route that has no words of its own.
pub(super) const ANY_ACT: &str = "{method} {path}";

fn listed(method: &Method, route: &str) -> Option<Rule> {
    let method = if method == Method::HEAD { "GET" } else { method.as_str() };
    let wanted = Some((method, route.strip_prefix("/v1")?));
    let found = RULES.iter().find(|(own, ..)| own.split_once(' ') == wanted);
    found.map(|&(_, least, act)| Rule { least, act })
}

/// `route` is as the router has it, like `/v1/accounts/{id}`.
pub(super) fn rule(method: &Method, route: &str) -> Rule {
    listed(method, route).unwrap_or(match method.is_safe() {
        true => Rule { least: ReadOnly, act: "" },
        false => Rule { least: Admin, act: ANY_ACT },
    })
}

/// Panics if a rule names no route, since the route that was meant would go without it.
pub(super) fn check(document: &utoipa::openapi::OpenApi) {
    for (name, ..) in RULES {
        let (method, path) = name.split_once(' ').unwrap_or_default();
        let item = document.paths.paths.get(&format!("/v1{path}"));
        let operation = item.and_then(|item| match method {
            "GET" => item.get.as_ref(),
            "PUT" => item.put.as_ref(),
            "POST" => item.post.as_ref(),
            _ => item.delete.as_ref(),
        });
        assert!(operation.is_some(), "the rule {name} names no route");
    }
}
