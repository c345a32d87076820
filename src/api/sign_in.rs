//! Single sign-on, as a browser goes through it.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use percent_encoding::percent_decode;
use serde::Deserialize;

use super::documents::as_xml;
use super::extract::{Query, Raw};
use super::problem::Problem;
use super::secrets::{random_bytes, sha256};
use super::user_page::{self, Failure};
use super::{Api, Shared};
use crate::balance::Profile;
use crate::engine;
use crate::ledger::{NewAccount, commands, in_lower_case};
use crate::model::{AccountId, Identity, IdentityKind};
use crate::payment::SignIn;

const SIGNED_IN_FOR: Duration = Duration::from_secs(3600);
/// Ties a response to the browser that asked for it.
const ASKING: &str = "tariffa_sign_in";
const SIGNED_IN: &str = "tariffa_user";
/// What a browser had come for when it was asked to sign in: the part of a URL after `/me/`.
const WANTED: &str = "tariffa_wanted";

pub(super) fn routes() -> Router<Arc<Api>> {
    Router::new()
        .route(
            "/saml/metadata",
            get(async |State(api): Shared| api.sign_in().map(|sign_in| as_xml(sign_in.metadata()))),
        )
        .route("/saml/login", get(login))
        .route("/saml/acs", post(consume))
        .route("/saml/logout", post(logout))
        .route("/me", get(me).post(redeem))
}

impl Api {
    fn sign_in(&self) -> Result<&Arc<SignIn>, Problem> {
        self.sign_in.as_ref().ok_or_else(|| {
            Problem::new(
                StatusCode::NOT_FOUND,
                "single sign-on is off; the configuration has no [sign_in]",
            )
        })
    }

    async fn account_for(&self, user: &str) -> Result<AccountId, Problem> {
        let identity = Identity::new(IdentityKind::Nai, user)?;
        let find = async || {
            let identity = identity.clone();
            self.read(move |reader| reader.account_in_any_case(&identity)).await
        };
        let (is_new, spelled) =
            (find().await?.is_none(), Identity::new(IdentityKind::Nai, &in_lower_case(user))?);
        // An account here would hide the one at home.
        if let Some(home) = self.federation.home_of(&spelled).filter(|_| is_new) {
            return Ok(AccountId::of_roamer(&home.realm, &spelled));
        }
        if is_new && self.sign_in()?.create_accounts {
            // An import never changes an account that has the id already, and all spellings get one id.
            let user = in_lower_case(user);
            let profile = Profile { identities: vec![spelled], ..Profile::default() };
            self.engine.import(vec![NewAccount::new(user.parse()?, profile)], None).await?;
        }
        find().await?.map(|account| account.id).ok_or_else(|| {
            Problem::new(
                StatusCode::FORBIDDEN,
                format!("no account has the identity {identity}; ask the operator for one"),
            )
        })
    }
}

fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    let mut all = headers
        .get_all(header::COOKIE)
        .iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(';'));
    all.find_map(|pair| pair.trim().strip_prefix(name)?.strip_prefix('=')).unwrap_or("")
}

fn ticket(headers: &HeaderMap) -> String {
    sha256(cookie(headers, SIGNED_IN).as_bytes())
}

/// Only the pages of the browser that is signed in can know it.
fn form_word(headers: &HeaderMap) -> String {
    sha256(format!("form {}", cookie(headers, SIGNED_IN)).as_bytes())
}

/// Empty if a posted form has no such field.
fn form_field(form: &[u8], name: &str) -> String {
    let found = form
        .split(|byte| *byte == b'&')
        .find_map(|pair| pair.strip_prefix(name.as_bytes())?.strip_prefix(b"="));
    percent_decode(found.unwrap_or_default()).decode_utf8_lossy().into_owned()
}

fn set_cookie(sign_in: &SignIn, (name, value): (&str, &str), lasts: Duration) -> String {
    // The identity provider's POST comes from another site, and only TLS lets a cookie follow it.
    let reach = match (sign_in.url.starts_with("https:"), name) {
        (true, ASKING) => "; Secure; SameSite=None",
        (true, _) => "; Secure; SameSite=Lax",
        (false, ASKING) => "",
        (false, _) => "; SameSite=Lax",
    };
    format!("{name}={value}; Path=/; HttpOnly; Max-Age={}{reach}", lasts.as_secs())
}

fn redirect(sign_in: &SignIn, to: String, cookie: (&str, &str), lasts: Duration) -> Response {
    let cookie = set_cookie(sign_in, cookie, lasts);
    (
        StatusCode::SEE_OTHER,
        [
            (header::LOCATION, to),
            (header::SET_COOKIE, cookie),
            (header::CACHE_CONTROL, "no-store".into()),
        ],
    )
        .into_response()
}

#[derive(Deserialize)]
struct Chosen {
    provider: Option<String>,
}

async fn login(State(api): Shared, Query(chosen): Query<Chosen>) -> Result<Response, Failure> {
    let sign_in = api.sign_in()?;
    let is_chosen = |id: &String| {
        chosen.provider.as_ref().map_or(sign_in.providers.len() == 1, |chosen| chosen == id)
    };
    let Some(provider) = sign_in.providers.iter().find(|provider| is_chosen(&provider.id)) else {
        return Ok(user_page::choice(sign_in));
    };
    let browser = hex::encode(random_bytes()?);
    Ok(redirect(
        sign_in,
        sign_in.redirect(provider, &browser, engine::now()),
        (ASKING, &browser),
        SignIn::PATIENCE,
    ))
}

async fn consume(State(api): Shared, headers: HeaderMap, form: Raw) -> Result<Response, Failure> {
    let encoded = form_field(&form.0, "SAMLResponse");
    let (sign_in, browser) = (api.sign_in()?.clone(), cookie(&headers, ASKING).to_owned());
    let consumed =
        api.read(move |_| Ok(sign_in.consume(&encoded, &browser, engine::now()))).await?;
    let signed_in = consumed.map_err(|cause| Problem::new(StatusCode::FORBIDDEN, cause))?;

    let (account, now) = (api.account_for(&signed_in.user).await?, engine::now());
    if !api
        .engine
        .run(commands::put_ticket(signed_in.request, account.clone(), now + 2 * SignIn::PATIENCE))
        .await
        .map_err(Problem::from)?
    {
        return Err(
            Problem::new(StatusCode::FORBIDDEN, "the response has been used already").into()
        );
    }
    let secret = hex::encode(random_bytes()?);
    api.engine
        .run(commands::put_ticket(sha256(secret.as_bytes()), account, now + SIGNED_IN_FOR))
        .await
        .map_err(Problem::from)?;
    let sign_in = api.sign_in()?;
    Ok(redirect(sign_in, format!("{}/me", sign_in.url), (SIGNED_IN, &secret), SIGNED_IN_FOR))
}

async fn signed_in(api: &Api, headers: &HeaderMap) -> Result<Option<AccountId>, Problem> {
    let ticket = ticket(headers);
    api.read(move |reader| reader.ticket(&ticket, engine::now())).await
}

async fn logout(State(api): Shared, headers: HeaderMap) -> Result<Response, Failure> {
    let sign_in = api.sign_in()?;
    if signed_in(&api, &headers).await?.is_some() {
        api.engine.run(commands::drop_ticket(ticket(&headers))).await.map_err(Problem::from)?;
    }
    Ok(redirect(sign_in, format!("{}/me", sign_in.url), (SIGNED_IN, ""), Duration::ZERO))
}

/// Who is signed in, with a word that only that browser's pages can know. Otherwise the page that
/// asks to sign in, which leads back to what was `wanted` under `/me/`.
pub(super) async fn subscriber(
    api: &Api,
    headers: &HeaderMap,
    wanted: &str,
) -> Result<Result<(AccountId, String), Response>, Problem> {
    let sign_in = api.sign_in()?;
    if let Some(account) = signed_in(api, headers).await? {
        return Ok(Ok((account, form_word(headers))));
    }
    let back = [(
        header::SET_COOKIE,
        set_cookie(sign_in, (WANTED, &hex::encode(wanted)), SignIn::PATIENCE),
    )];
    Ok(Err((StatusCode::UNAUTHORIZED, back, user_page::choice(sign_in)).into_response()))
}

async fn me(State(api): Shared, headers: HeaderMap) -> Result<Response, Failure> {
    let sign_in = api.sign_in()?;
    let Some(account) = signed_in(&api, &headers).await? else {
        return Ok((StatusCode::UNAUTHORIZED, user_page::choice(sign_in)).into_response());
    };
    let wanted = hex::decode(cookie(&headers, WANTED))
        .ok()
        .filter(|own| !own.is_empty() && own.iter().all(u8::is_ascii_graphic));
    if let Some(wanted) = wanted {
        let to = format!("{}/me/{}", sign_in.url, String::from_utf8_lossy(&wanted));
        return Ok(redirect(sign_in, to, (WANTED, ""), Duration::ZERO));
    }
    match account.roamer() {
        Some(user) => Ok(user_page::roamer(&user)),
        None => Ok(user_page::account(&api, account, &form_word(&headers)).await?),
    }
}

async fn redeem(
    State(api): Shared,
    headers: HeaderMap,
    Raw(form): Raw,
) -> Result<Response, Failure> {
    let account = signed_in(&api, &headers)
        .await?
        .filter(|_| form_field(&form, "form") == form_word(&headers));
    let account = account
        .ok_or_else(|| Problem::new(StatusCode::FORBIDDEN, "sign in, and enter the code again"))?;
    let (added, currency) = (
        api.redeem(account, &form_field(&form, "code"), None, None).await?.amount,
        api.settings.currency,
    );
    Ok(user_page::page(
        "Voucher redeemed",
        &format!(
            "<p>{} {} is added to your balance. <a href=\"me\">Back</a></p>",
            currency.figure(added),
            currency.name()
        ),
    ))
}
