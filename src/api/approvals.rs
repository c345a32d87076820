//! What a signed-in subscriber approves in the browser: a ticket for a service, or a payment.
//!
//! A service sends the browser to a page that asks. Its form leads to one that has the ticket or
//! the assertion, and a button that takes it back to the service.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::rejection::FormRejection;
use axum::extract::{Form, State};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::Response;
use axum::routing::get;
use quick_xml::escape::escape;
use serde::Deserialize;
use subtle::ConstantTimeEq;

use super::extract::Query;
use super::problem::Problem;
use super::secrets::random_bytes;
use super::user_page::{Failure, page};
use super::{Api, Shared, sign_in};
use crate::engine;
use crate::model::{AccountId, Amount, Invalid, PaymentId, Time};

/// From when the subscriber is asked.
const PAYMENT_LIFETIME: Duration = Duration::from_secs(900);
const URL_BYTES: usize = 1024;

pub(super) fn routes() -> Router<Arc<Api>> {
    Router::new()
        .route("/me/tickets", get(ask_for_ticket).post(give_ticket))
        .route("/me/payments", get(ask_for_payment).post(pay))
}

/// Where the browser is to take what is approved.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Back(Uri);

impl TryFrom<String> for Back {
    type Error = String;

    fn try_from(url: String) -> Result<Self, String> {
        let is_web = |own: &Uri| {
            matches!(own.scheme_str(), Some("http" | "https")) && url.len() <= URL_BYTES
        };
        url.parse()
            .ok()
            .filter(is_web)
            .map(Self)
            .ok_or(format!("it must be an http or https URL of up to {URL_BYTES} bytes"))
    }
}

impl Back {
    fn host(&self) -> String {
        escape(self.0.host().unwrap_or_default()).into()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Ticket {
    service: String,
    r#return: Option<Back>,
    /// Shows that the form is one of our pages'.
    #[serde(default)]
    proof: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Payment {
    amount: Amount,
    r#return: Option<Back>,
    #[serde(default)]
    proof: String,
    /// With these, a form that is sent twice pays once.
    id: Option<PaymentId>,
    until: Option<Time>,
}

fn form(action: &str, fields: &[(&str, String)], button: &str) -> String {
    let field = |(name, value): &(&str, String)| {
        format!("<input type=\"hidden\" name=\"{name}\" value=\"{}\">", escape(value))
    };
    let fields: String = fields.iter().map(field).collect();
    format!(
        "<form method=\"post\" action=\"{}\">{fields}<button>{button}</button></form>",
        escape(action)
    )
}

/// `question` is HTML.
fn ask(
    title: &str,
    question: &str,
    action: &str,
    mut fields: Vec<(&str, String)>,
    back: Option<Back>,
) -> Response {
    let to = back.as_ref().map(|own| {
        format!(
            "<p>Approve only if you have just come from <b>{}</b>, which gets it.</p>",
            own.host()
        )
    });
    fields.extend(back.map(|own| ("return", own.0.to_string())));
    page(
        title,
        &format!("<p>{question}</p>{}{}", to.unwrap_or_default(), form(action, &fields, "Approve")),
    )
}

fn hand_over(name: &str, value: String, back: Option<Back>) -> Response {
    let body = match back {
        Some(back) => {
            form(&back.0.to_string(), &[(name, value)], &format!("Go on to {}", back.host()))
        }
        None => format!(
            "<p>Give this to the service:</p><textarea name=\"{name}\" readonly rows=\"6\" cols=\"60\">{}</textarea>",
            escape(&value)
        ),
    };
    page("Approved", &body)
}

fn wanted(uri: &Uri) -> &str {
    uri.path_and_query().and_then(|own| own.as_str().strip_prefix("/me/")).unwrap_or_default()
}

/// Who has sent a form of ours.
async fn approver(api: &Api, headers: &HeaderMap, proof: &str) -> Result<AccountId, Problem> {
    let signed_in = sign_in::subscriber(api, headers, "").await?.ok();
    let approver = signed_in.filter(|(_, own)| own.as_bytes().ct_eq(proof.as_bytes()).into());
    approver.map(|(account, _)| account).ok_or_else(|| {
        Problem::new(
            StatusCode::FORBIDDEN,
            "your sign-in has ended, or the form is not ours; start again",
        )
    })
}

fn filled<T>(form: Result<Form<T>, FormRejection>) -> Result<T, Problem> {
    form.map(|form| form.0).map_err(|refusal| Problem::new(refusal.status(), refusal.body_text()))
}

fn check_payer(account: &AccountId) -> Result<(), Problem> {
    match account.is_roamer() {
        true => Err(Problem::new(
            StatusCode::FORBIDDEN,
            "your account is with your own organisation; approve the payment there",
        )),
        false => Ok(()),
    }
}

async fn ask_for_ticket(
    State(api): Shared,
    headers: HeaderMap,
    uri: Uri,
    Query(asked): Query<Ticket>,
) -> Result<Response, Failure> {
    let proof = match sign_in::subscriber(&api, &headers, wanted(&uri)).await? {
        Ok((_, proof)) => proof,
        Err(choice) => return Ok(choice),
    };
    api.publisher.check_service(&asked.service).await.map_err(Problem::from)?;
    let question = format!(
        "May <b>{}</b> charge you for what you start in the next five minutes?",
        escape(&asked.service)
    );
    Ok(ask(
        "Use a service",
        &question,
        "tickets",
        vec![("service", asked.service), ("proof", proof)],
        asked.r#return,
    ))
}

async fn give_ticket(
    State(api): Shared,
    headers: HeaderMap,
    form: Result<Form<Ticket>, FormRejection>,
) -> Result<Response, Failure> {
    let Ticket { service, r#return: back, proof } = filled(form)?;
    let account = approver(&api, &headers, &proof).await?;
    api.publisher.check_service(&service).await.map_err(Problem::from)?;
    let user = match account.roamer() {
        Some(user) => Some(user),
        None => {
            api.read(move |reader| Ok(reader.account(&account)?.profile.members().next())).await?
        }
    };
    let user = user.ok_or_else(|| {
        Problem::new(StatusCode::FORBIDDEN, "your account has no identity any longer")
    })?;
    Ok(hand_over("ticket", api.tickets.issue(&user, &service, engine::now()), back))
}

async fn ask_for_payment(
    State(api): Shared,
    headers: HeaderMap,
    uri: Uri,
    Query(asked): Query<Payment>,
) -> Result<Response, Failure> {
    let provider = api.federation.provider().map_err(Problem::from)?;
    let (account, proof) = match sign_in::subscriber(&api, &headers, wanted(&uri)).await? {
        Ok(known) => known,
        Err(choice) => return Ok(choice),
    };
    check_payer(&account)?;
    let until = Time::from_seconds(
        (engine::now() + PAYMENT_LIFETIME.min(provider.longest_lifetime())).seconds(),
    );
    let money = api
        .settings
        .currency
        .real()
        .map(|_| format!(" ({})", api.settings.currency.describe(asked.amount)));
    let question = format!(
        "Pay <b>{} VU</b>{} from the account {}?",
        asked.amount,
        money.unwrap_or_default(),
        escape(account.to_string())
    );
    let fields = vec![
        ("amount", asked.amount.to_string()),
        ("id", hex::encode(random_bytes()?)),
        ("until", until.to_string()),
        ("proof", proof),
    ];
    Ok(ask("Pay", &question, "payments", fields, asked.r#return))
}

async fn pay(
    State(api): Shared,
    headers: HeaderMap,
    form: Result<Form<Payment>, FormRejection>,
) -> Result<Response, Failure> {
    let Payment { amount, r#return: back, proof, id, until } = filled(form)?;
    let account = approver(&api, &headers, &proof).await?;
    check_payer(&account)?;
    let name = id
        .zip(until)
        .ok_or_else(|| Problem::from(Invalid("the form has no id or no end".into())))?;
    let approved = async { api.federation.provider()?.approve(account, name, amount).await };
    Ok(hand_over("assertion", approved.await.map_err(Problem::from)?, back))
}
