//! Who may use each route, and what the audit log calls it.
//!
//! A route that is not listed may be read by every operator, and changed only by an admin.
//! A reseller's token is refused on every route that has no [`Scope`].

use axum::http::Method;

use crate::ledger::Role::{self, Admin, Desk, ReadOnly, Support};

#[derive(Clone, Copy)]
pub(super) struct Rule {
    pub(super) least: Role,
    /// For the audit log, with `{name}` for a value of the request. Empty if it is not logged.
    pub(super) act: &'static str,
    pub(super) scope: Option<Scope>,
}

/// Paths are without `/v1`.
#[rustfmt::skip]
const RULES: &[(&str, Role, &str)] = &[
    ("PUT /accounts/{id}", Desk, "Settings of {id}"),
    ("POST /accounts/{id}/topups", Support, "Top-up of {amount} VU for {id}"),
    ("POST /accounts/{id}/adjustments", Desk, "Adjustment of {amount} VU for {id}"),
    ("POST /accounts/{id}/fees", Desk, "Fee of {amount} VU for {id}"),
    ("POST /accounts/{id}/bundles", Support, "Sale of the bundle {bundle} to {id}"),
    ("POST /accounts/{id}/suspension", Support, "Suspension of {id}"),
    ("DELETE /accounts/{id}/suspension", Support, "End of the suspension of {id}"),
    ("PUT /accounts/{id}/plan", Desk, "Change of {id} to the plan {plan}"),
    ("DELETE /accounts/{id}/plan", Desk, "Cancellation of the plan of {id}"),
    ("DELETE /accounts/{id}/plan/next", Desk, "Withdrawal of the change of plan of {id}"),
    ("PUT /accounts/{id}/identities/{identity}", Desk, "New identity for {id}"),
    ("DELETE /accounts/{id}/identities/{identity}", Desk, "Removal of an identity of {id}"),
    ("POST /accounts/{id}/identities/{identity}/block", Support, "Block of an identity of {id}"),
    ("DELETE /accounts/{id}/identities/{identity}/block", Support, "End of a block of {id}"),
    ("PUT /accounts/{id}/sucl", Admin, "Usage limits of {id}"),
    ("DELETE /accounts/{id}/sucl", Admin, "Removal of usage limits of {id}"),
    ("POST /accounts/{id}/movements/{movement}/reversal", Desk, "Reversal of a transaction of {id}"),
    ("POST /accounts/{id}/bundles/{number}/reversal", Desk, "Reversal of a bundle of {id}"),
    ("POST /accounts/{id}/closure", Desk, "Closure of {id}"),
    ("DELETE /accounts/{id}/closure", Desk, "Withdrawal of the closure of {id}"),
    ("GET /accounts/{id}/export", Desk, "Export of the data of {id}"),
    ("POST /accounts/{id}/erasure", Admin, "Erasure of {id}"),
    ("POST /records/{id}/refunds", Desk, "Refund of the record {id}"),
    ("POST /reratings", Admin, "Re-rating from {from} to {to}"),
    ("POST /alerts/{id}/acknowledgement", Support, "Acknowledgement of the alert {id}"),
    ("PUT /accounts/{id}/fraud", Admin, "Exemption of {id} from the fraud rules {exempt}"),
    ("POST /accounts/{id}/fraud/release", Support, "Release of {id} from the fraud rules"),
    ("PUT /accounts/{id}/tax", Admin, "Tax of {id}"),
    ("POST /vouchers", Admin, "{count} new vouchers of {amount} VU"),
    ("PUT /vouchers/{id}", Admin, "Vouchers {id} are {state}"),
    ("POST /accounts/{id}/redemptions", Support, "Voucher for {id}"),
    ("POST /months/{month}/closure", Admin, "Closing of {month}"),
    ("POST /cdrs/imports", Admin, "Import of a CDR file"),
    ("POST /cdrs/legs", Admin, "Import of a part of a CDR file"),
    ("POST /cdrs/comparisons/{carrier}", Support, ""),
    ("PUT /groups/{id}/sucl", Admin, "Usage limits of the group {id}"),
    ("DELETE /groups/{id}/sucl", Admin, "Removal of usage limits of the group {id}"),
    ("POST /imports", Desk, "New accounts"),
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

/// How a route is kept to a reseller's accounts.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    /// It tells nothing of any account.
    Open,
    /// It is about the account, or the record, whose id is in its path, and about no other.
    Account,
    Record,
    /// It takes a [`Sight`](super::sight::Sight), and goes by that.
    Sighted,
}

#[rustfmt::skip]
const SCOPES: &[(Scope, &[&str])] = &[
    (Scope::Open, &["GET /whoami", "GET /node", "GET /offers", "GET /services"]),
    (Scope::Record, &["GET /records/{id}", "POST /records/{id}/refunds"]),
    (Scope::Sighted, &[
        "GET /accounts", "PUT /accounts/{id}", "POST /imports", "GET /accounts/{id}/composites",
        "GET /alerts", "GET /records", "GET /refusals", "GET /sessions", "DELETE /sessions/{id}",
        "POST /sessions/{id}/reauthorisations",
    ]),
    (Scope::Account, &[
        "GET /accounts/{id}", "GET /accounts/{id}/movements", "GET /accounts/{id}/receipts/{key}",
        "GET /accounts/{id}/limits", "GET /accounts/{id}/price", "GET /accounts/{id}/export",
        "GET /accounts/{id}/sucl", "GET /accounts/{id}/sucls", "PUT /accounts/{id}/sucl",
        "DELETE /accounts/{id}/sucl", "POST /accounts/{id}/topups", "POST /accounts/{id}/adjustments",
        "POST /accounts/{id}/fees", "POST /accounts/{id}/movements/{movement}/reversal",
        "POST /accounts/{id}/bundles", "POST /accounts/{id}/bundles/{number}/reversal",
        "POST /accounts/{id}/suspension", "DELETE /accounts/{id}/suspension",
        "PUT /accounts/{id}/plan", "DELETE /accounts/{id}/plan", "DELETE /accounts/{id}/plan/next",
        "GET /accounts/{id}/plan/preview", "PUT /accounts/{id}/identities/{identity}",
        "DELETE /accounts/{id}/identities/{identity}", "POST /accounts/{id}/identities/{identity}/block",
        "DELETE /accounts/{id}/identities/{identity}/block", "POST /accounts/{id}/closure",
        "DELETE /accounts/{id}/closure", "POST /accounts/{id}/erasure",
        "GET /accounts/{id}/fraud", "POST /accounts/{id}/redemptions", "GET /accounts/{id}/statements/{month}",
    ]),
];

/// What the audit log says of a route that has no words of its own.
pub(super) const ANY_ACT: &str = "{method} {path}";

/// `route` is as the router has it, like `/v1/accounts/{id}`.
pub(super) fn rule(method: &Method, route: &str) -> Rule {
    let wanted = Some(if method == Method::HEAD { "GET" } else { method.as_str() })
        .zip(route.strip_prefix("/v1"));
    let is_meant = |name: &str| name.split_once(' ') == wanted;
    let listed =
        RULES.iter().find(|(name, ..)| is_meant(name)).map(|&(_, least, act)| (least, act));
    let (least, act) =
        listed.unwrap_or(if method.is_safe() { (ReadOnly, "") } else { (Admin, ANY_ACT) });
    let scope = SCOPES.iter().find(|(_, names)| names.iter().any(|name| is_meant(name)));
    Rule { least, act, scope: scope.map(|(scope, _)| *scope) }
}

/// Panics if a rule names no route, since the route that was meant would go without it.
pub(super) fn check(document: &utoipa::openapi::OpenApi) {
    for name in
        RULES.iter().map(|(name, ..)| name).chain(SCOPES.iter().flat_map(|(_, names)| *names))
    {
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
