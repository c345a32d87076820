//! `tariffa pay`: the payer's part, and the payee's.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use ureq::http::Method;

use super::output::{self, text};
use super::remote::{Remote, escaped};
use super::{Global, setup};
use crate::config::Config;
use crate::engine;
use crate::files;
use crate::model::{AccountId, Amount, Time};
use crate::payment::Request;
use crate::server;

const XML: &str = "application/xml";

#[derive(Subcommand)]
pub(super) enum Pay {
    /// Sign a request, and print the payment assertion for it
    Request {
        #[command(flatten)]
        payer: Payer,
        #[arg(long, value_name = "N")]
        amount: Amount,
    },
    /// Check an assertion, and mark it spent for a payee
    Validate(Claim),
    /// Credit the payee for whom an assertion was validated
    Reimburse(Claim),
    /// Pay for a call over two providers by tokens, without waiting for it
    Call(Box<Call>),
}

#[derive(Args)]
pub(super) struct Payer {
    /// Who pays
    #[arg(long, value_name = "ID")]
    account: AccountId,
    /// The private key of the account's payer_certificate
    #[arg(long, value_name = "PEM")]
    key: PathBuf,
    /// For how many seconds an assertion can be spent
    #[arg(long, value_name = "SECONDS", default_value_t = 600)]
    lifetime: u32,
}

#[derive(Args)]
pub(super) struct Claim {
    /// The assertion
    file: PathBuf,
    #[arg(long, value_name = "ID")]
    payee: AccountId,
}

#[derive(Args)]
pub(super) struct Call {
    /// The called number
    number: String,
    #[command(flatten)]
    payer: Payer,
    /// How long the user would talk
    #[arg(long, value_name = "N")]
    seconds: u64,
    /// The home provider's service in the catalog, after the account that gets its part, if any
    #[arg(long, value_name = "[ACCOUNT:]SERVICE", value_parser = provider)]
    home: Value,
    /// The foreign provider's, if it has an account here. Without it, the cheapest partner
    #[arg(long, value_name = "ACCOUNT:SERVICE", value_parser = provider)]
    foreign: Option<Value>,
    /// The seconds that each token is asked for
    #[arg(long, value_name = "N", default_value_t = 60)]
    interval: u64,
    /// Give no token larger than this
    #[arg(long, value_name = "AMOUNT")]
    max_token: Option<Amount>,
}

fn provider(text: &str) -> Result<Value, &'static str> {
    match text.rsplit_once(':') {
        None => Ok(json!({ "service": text })),
        Some(("", _) | (_, "")) => Err("write it like voice, or a.example:voice"),
        Some((account, service)) => Ok(json!({ "account": account, "service": service })),
    }
}

fn post(remote: &Remote, path: &str, assertion: &[u8]) -> Result<Value> {
    Ok(serde_json::from_str(&remote.exchange(Method::POST, path, None, (XML, assertion))?)?)
}

fn claim(remote: &Remote, route: &str, payee: &AccountId, assertion: &[u8]) -> Result<Value> {
    post(remote, &format!("/v1/payments/{route}?payee={}", escaped(payee)), assertion)
}

impl Payer {
    fn assertion(&self, config: &Config, remote: &Remote, amount: Amount) -> Result<String> {
        let expires = engine::now() + Duration::from_secs(self.lifetime.into());
        let request = Request {
            id: format!("_{}", setup::random_word()?).parse()?,
            payer: self.account.clone(),
            provider: config.node.realm.0.clone(),
            amount,
            expires: Time::from_seconds(expires.seconds()),
        };
        remote.exchange(
            Method::POST,
            "/saml/payments",
            None,
            (XML, request.sign(&server::signer(&self.key)?)?.as_bytes()),
        )
    }
}

impl Pay {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let config = global.load()?;
        let remote = Remote::new(&config)?;
        let (route, Claim { file, payee }) = match self {
            Self::Validate(claim) => ("validations", claim),
            Self::Reimburse(claim) => ("reimbursements", claim),
            Self::Request { payer, amount } => {
                let assertion = payer.assertion(&config, &remote, amount)?;
                global.output().show(&json!({ "assertion": assertion }), |_| assertion.clone());
                return Ok(());
            }
            Self::Call(call) => {
                global.output().show(&call.place(&config, &remote)?, describe);
                return Ok(());
            }
        };
        let payment = claim(&remote, route, &payee, &files::text::read_bytes(&file)?)?;
        global.output().show(&payment, |payment| {
            output::fields(payment, &["payer", "payee", "amount", "state"])
        });
        Ok(())
    }
}

impl Call {
    fn place(self, config: &Config, remote: &Remote) -> Result<Value> {
        let Self { number, payer, seconds, home, foreign, interval, max_token } = self;
        let id = setup::random_word()?;
        let order = json!({ "id": id, "payer": payer.account, "called": number, "home": home, "foreign": foreign, "interval": interval });
        let (mut call, mut tokens, mut cut_off) =
            (remote.send(Method::POST, "/v1/payments/calls", None, &order)?, Vec::new(), None);
        while call["seconds"].as_u64().is_some_and(|paid| paid < seconds) && cut_off.is_none() {
            let amount =
                text(&call["ask"]).parse::<Amount>()?.min(max_token.unwrap_or(Amount::MAX));
            let token = payer.assertion(config, remote, amount);
            match token.and_then(|token| {
                post(remote, &format!("/v1/payments/calls/{id}/tokens"), token.as_bytes())
            }) {
                Ok(longer) => {
                    tokens.push(json!({ "token": amount, "paid_seconds": longer["seconds"] }));
                    call = longer;
                }
                Err(error) => cut_off = Some(error),
            }
        }
        let mut call = remote.send(
            Method::POST,
            &format!("/v1/payments/calls/{id}/termination"),
            None,
            &json!({ "seconds": seconds }),
        )?;
        if let Some(error) = cut_off.take_if(|_| tokens.is_empty()) {
            return Err(error);
        }
        call["change"] = match call["change"].as_str() {
            Some(change) => {
                claim(remote, "validations", &payer.account, change.as_bytes())?;
                claim(remote, "reimbursements", &payer.account, change.as_bytes())?["amount"].take()
            }
            None => "0".into(),
        };
        (call["tokens"], call["cut_off"]) =
            (tokens.into(), cut_off.map(|error| error.to_string()).into());
        Ok(call)
    }
}

fn describe(call: &Value) -> String {
    let cut_off =
        call["cut_off"].is_string().then(|| format!("Cut off: {}.\n", text(&call["cut_off"])));
    let partner = call["provider"].is_string().then_some("provider");
    let fields = partner.into_iter().chain(["seconds", "paid", "home", "foreign", "change"]);
    format!(
        "{}\n{}\n{}",
        output::columns(output::items(&call["tokens"]), &["token", "paid_seconds"]),
        cut_off.unwrap_or_default(),
        output::fields(call, &Vec::from_iter(fields))
    )
}
