//! The plain pages that a user sees. They have no script, and all text in them is escaped.

use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use quick_xml::escape::escape;

use super::Api;

use super::problem::Problem;
use crate::balance::{AccountState, Measure};
use crate::ledger::Paging;
use crate::model::{AccountId, Identity, Unit};
use crate::payment::SignIn;
use crate::rating::Line;

/// Sessions, and charges, on the page.
const SHOWN: usize = 100;
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'; base-uri 'none'";
const STYLE: &str = ":root{color-scheme:light dark}body{font:16px/1.5 system-ui,sans-serif;max-width:48rem;margin:auto;padding:1rem;overflow-wrap:anywhere}\
    table{border-collapse:collapse;width:100%}th,td{text-align:left;padding:.3rem .5rem .3rem 0;overflow-wrap:break-word}tr{border-bottom:1px solid #8884}\
    [role=alert]{padding:.6rem .8rem;border-radius:.4rem;background:#d332;font-weight:600}\
    @media(width<36rem){thead{display:none}table,tbody,tr{display:block}tr{padding:.4rem 0}td{display:flex;justify-content:space-between;gap:1rem;padding:0;text-align:right;overflow-wrap:anywhere}\
    td:empty{display:none}td::before{content:attr(data-name);opacity:.7;white-space:nowrap}}";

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

/// On a narrow screen each cell stands on a line of its own, after its heading.
fn table<const N: usize>(
    title: &str,
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let row = |cells: [String; N]| {
        let cell = |(name, text)| format!("<td data-name=\"{name}\">{}</td>", escape(text));
        format!("<tr>{}</tr>\n", headings.iter().zip(cells).map(cell).collect::<String>())
    };
    let (rows, head): (String, String) =
        (rows.map(row).collect(), headings.map(|own| format!("<th>{own}</th>")).concat());
    match rows.is_empty() {
        true => format!("<h2>{title}</h2><p>None.</p>\n"),
        false => format!("<h2>{title}</h2><table><thead><tr>{head}</tr></thead>\n{rows}</table>\n"),
    }
}

fn warning(state: AccountState) -> String {
    let text = match state {
        AccountState::Active | AccountState::Busy => return String::new(),
        AccountState::Suspended => "Your account is suspended. Emergency calls still work.",
        AccountState::PayerSuspended => {
            "The account that pays for yours is suspended. Emergency calls still work."
        }
        AccountState::ResellerSuspended | AccountState::ResellerNoFunds => {
            "Your service is interrupted. Please ask your provider."
        }
        AccountState::Closed => "Your account is closed.",
        AccountState::Blocked => "Your number is blocked. Emergency calls still work.",
        AccountState::NoFunds => "You have no funds left.",
        AccountState::PayerNoFunds => "The account that pays for yours has no funds left.",
        AccountState::LimitReached => "You have reached a spending limit.",
    };
    format!("<p role=\"alert\">{text}</p>\n")
}

/// Whom the account pays for is left out: their calls are their own.
pub(super) async fn account(api: &Api, id: AccountId, form: &str) -> Result<Response, Problem> {
    let sessions = api.sessions_of(id.clone(), None, SHOWN).await?.items;
    let (wanted, latest) = (
        id.clone(),
        Paging { from: None, to: None, newest_first: true, cursor: None, limit: SHOWN },
    );
    let (account, records) = api
        .read(move |reader| {
            Ok((reader.account(&wanted)?, reader.lists().records(Some(&wanted), latest)?.items))
        })
        .await?;
    let (currency, zone, now) =
        (api.settings.currency, &api.reloader.config.node.timezone, crate::engine::now());
    let money = |amount| format!("{}\u{a0}{}", currency.figure(amount), currency.name());
    let time = |time| zone.local(time).strftime("%-d %b %Y, %H:%M").to_string();
    let outlook = api.view(account.clone()).await?.outlook;
    let funds = match account.profile.payer {
        None => table(
            "Balance",
            ["Balance", "Reserved", "Available"],
            [[account.balance(), account.reserved(), outlook.spendable].map(money)].into_iter(),
        ),
        Some(_) => format!(
            "<h2>Balance</h2><p>Another account pays for you. You have spent {} this month.</p>\n",
            money(account.spent_in_month(now))
        ),
    };
    let bundles = account.bundles().iter().filter(|own| own.is_live(now)).map(|own| {
        let left = match own.cover.measure {
            _ if own.is_unlimited() => "unlimited".into(),
            Measure::Usage(unit) => unit.count(own.left),
            Measure::Money => money(own.left.as_amount()),
        };
        [own.name.clone(), left, own.expires.map_or("never".into(), time)]
    });
    let sessions = sessions.into_iter().filter(|own| own.is_used_by(&id));
    let sessions = sessions.map(|own| {
        [time(own.started), own.called.unwrap_or_default(), money(own.paid), money(own.reserved)]
    });
    let charges = records.iter().filter(|record| record.account == id).map(|record| {
        // What a reseller pays is not for its customers to know.
        let lines = || record.lines.iter().filter(|line| !line.wholesale);
        let each = |text: &dyn Fn(&Line) -> String| {
            lines().map(|line| text(&line.rated)).collect::<Vec<_>>().join(", ")
        };
        let used = |line: &Line| {
            if line.unit == Unit::Money {
                money(line.used.as_amount())
            } else {
                line.unit.count(line.used)
            }
        };
        let amount = lines().filter(|line| {
            line.payer
                .as_ref()
                .is_none_or(|own| Some(own) == account.profile.payer.as_ref() || *own == id)
        });
        [
            time(record.started),
            each(&|line| line.service.clone()),
            record.called.as_deref().unwrap_or_default().into(),
            each(&used),
            money(amount.map(|line| line.rated.amount).sum()),
        ]
    });
    let voucher = format!(
        "<form method=\"post\" action=\"me\"><input type=\"hidden\" name=\"form\" value=\"{form}\"><p><label>Voucher code <input name=\"code\" autocomplete=\"off\" required></label> <button>Redeem</button></form>\n"
    );
    let body = [
        warning(outlook.state),
        funds,
        if account.profile.payer.is_none() { voucher } else { String::new() },
        table("Bundles", ["Bundle", "Left", "Expires"], bundles),
        table("Open sessions", ["Started", "Called", "Paid", "Reserved"], sessions),
        table("Latest charges", ["Started", "Service", "Called", "Used", "Amount"], charges),
        format!("<p>Times are in {}.</p>", escape(zone.to_string())),
        SIGN_OUT.into(),
    ];
    Ok(page(&id.to_string(), &body.concat()))
}
