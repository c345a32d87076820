//! The plain pages that a user sees. They have no script, and all text in them is escaped.

use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use quick_xml::escape::escape;
use serde_json::{Value, json};

use super::Api;
use super::accounts::AccountView;
use super::problem::Problem;
use crate::ledger::Paging;
use crate::model::{AccountId, Amount, Identity};
use crate::payment::SignIn;

/// Sessions, and charges, on the page.
const SHOWN: usize = 100;
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'; base-uri 'none'";
const STYLE: &str = ":root{color-scheme:light dark}body{font:16px/1.5 system-ui,sans-serif;max-width:48rem;margin:auto;padding:1rem;overflow-wrap:anywhere}\
    table{border-collapse:collapse;width:100%}th,td{text-align:left;padding:.3rem .5rem .3rem 0;border-bottom:1px solid #8884}";

const SIGN_OUT: &str =
    "<p><form method=\"post\" action=\"saml/logout\"><button>Sign out</button></form>";

pub(super) fn page(title: &str, body: &str) -> Response {
    let html = format!(
        "<!doctype html><html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\
         <title>{title}</title><style>{STYLE}</style><h1>{title}</h1>\n{body}</html>\n",
        title = escape(title)
    );
    ([(header::CONTENT_SECURITY_POLICY, POLICY), (header::CACHE_CONTROL, "no-store")], Html(html))
        .into_response()
}

/// A problem, for a person.
pub(super) struct Failure(Problem);

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self(problem)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0.status(), page("That did not work", &format!("<p>{}</p>", escape(&self.0.detail))))
            .into_response()
    }
}

pub(super) fn choice(sign_in: &SignIn) -> Response {
    let now = crate::engine::now();
    let links =
        sign_in.providers.iter().filter(|provider| provider.is_valid(now)).map(|provider| {
            format!(
                "<li><a href=\"{}/saml/login?provider={}\">{}</a>",
                escape(&sign_in.url),
                utf8_percent_encode(&provider.id, NON_ALPHANUMERIC),
                escape(&provider.name)
            )
        });
    match links.collect::<String>() {
        none if none.is_empty() => page(
            "Sign in",
            "<p>Nobody can sign in until the operator renews the identity providers' metadata.</p>",
        ),
        links => page("Sign in", &format!("<p>Choose your organisation:<ul>{links}</ul>")),
    }
}

pub(super) fn roamer(user: &Identity) -> Response {
    let body = "<p>You can use our services. They are paid from the account at your own organisation, which shows your balance.</p>";
    page(user.parts().1, &[body, SIGN_OUT].concat())
}

/// A column for each key.
fn table(title: &str, rows: &Value, keys: &[&str]) -> String {
    let cell = |value: &Value| format!("<td>{}</td>", escape(value.as_str().unwrap_or("")));
    let rows = rows.as_array().into_iter().flatten().map(|row| {
        format!("<tr>{}</tr>\n", keys.iter().map(|key| cell(&row[key])).collect::<String>())
    });
    match rows.collect::<String>() {
        none if none.is_empty() => format!("<h2>{title}</h2><p>None.</p>\n"),
        rows => format!(
            "<h2>{title}</h2><table><tr>{}</tr>\n{rows}</table>\n",
            keys.iter().map(|key| format!("<th>{key}</th>")).collect::<String>()
        ),
    }
}

/// Whom the account pays for is left out: their calls are their own.
pub(super) async fn account(api: &Api, id: AccountId) -> Result<Response, Problem> {
    let sessions = api.sessions_of(id.clone(), None, SHOWN).await?.items;
    let sessions: Vec<_> = sessions.iter().filter(|session| session.is_used_by(&id)).collect();
    let (wanted, latest) = (
        id.clone(),
        Paging { from: None, to: None, newest_first: true, cursor: None, limit: SHOWN },
    );
    let (account, records) = api
        .read(move |reader| {
            Ok((reader.account(&wanted)?, reader.lists().records(Some(&wanted), latest)?.items))
        })
        .await?;
    let charges = records.iter().filter(|record| record.account == id).map(|record| {
        // What a reseller pays is not for its customers to know.
let lines = || record.lines.iter().filter(|line| !line.wholesale);
        let each = |text: &dyn Fn(&crate::rating::Line) -> String| lines().map(|line| text(&line.rated)).collect::<Vec<_>>().join(", ");
        let started = crate::model::Time::from_seconds(record.started.seconds());
        json!({ "started": started, "service": each(&|line| line.service.clone()), "called": record.called, "used": each(&|line| line.unit.count(line.used)), "amount": lines().map(|line| line.rated.amount).sum::<Amount>() })
    });
    let mut account = json!(AccountView::from(account));
    for bundle in account["bundles"]
        .as_array_mut()
        .into_iter()
        .flatten()
        .filter(|own| own["unlimited"] == true)
    {
        bundle["left"] = "unlimited".into();
    }
    let body = [
        table("Balance", &json!([account]), &["balance", "reserved", "available"]),
        table("Bundles", &account["bundles"], &["bundle", "left", "unit", "expires"]),
        table("Open sessions", &json!(sessions), &["started", "called", "paid", "reserved"]),
        table(
            "Latest charges",
            &charges.collect(),
            &["started", "service", "called", "used", "amount"],
        ),
        SIGN_OUT.into(),
    ];
    Ok(page(&id.to_string(), &body.concat()))
}
