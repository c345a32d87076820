//! The flags by which `tariffa account` gives an account its identities and settings.

use anyhow::{Result, bail};
use clap::Args;
use serde_json::{Value, json};

use super::output;
use crate::files;
use crate::model::{AccountId, Amount, Identity};

#[derive(Args)]
pub(super) struct Settings {
    /// An identity like +41790000001, imsi:001010000000001 or sip:ada@a.example, or a range like +41445550100..+41445550199; may be repeated
    #[arg(long = "identity", value_name = "IDENTITY")]
    identities: Vec<Identity>,
    /// An identity to add to those that it has; may be repeated
    #[arg(long = "add-identity", value_name = "IDENTITY")]
    added: Vec<Identity>,
    /// An identity to take from it; may be repeated
    #[arg(long = "remove-identity", value_name = "IDENTITY")]
    removed: Vec<Identity>,
    /// The subscriber's name
    #[arg(long)]
    name: Option<String>,
    /// How far the balance may go below zero
    #[arg(long, value_name = "AMOUNT")]
    credit_limit: Option<Amount>,
    /// The group whose usage limits apply
    #[arg(long, value_name = "NAME")]
    pub(super) group: Option<AccountId>,
    /// The account that pays for this one
    #[arg(long, value_name = "ID")]
    payer: Option<AccountId>,
    /// The most that the user may spend in a calendar month
    #[arg(long, value_name = "AMOUNT")]
    monthly_limit: Option<Amount>,
    /// The most that the account and its lines together may spend in a calendar month
    #[arg(long, value_name = "AMOUNT")]
    shared_monthly_limit: Option<Amount>,
    /// The most sessions that the account and its lines may have at once
    #[arg(long, value_name = "N")]
    max_sessions: Option<u32>,
    /// A destination that the account and its lines may not call, like '882*'; may be repeated
    #[arg(long, value_name = "PATTERN")]
    barred: Vec<String>,
    /// Its lines have its plan's prices and its discounts
    #[arg(long)]
    shared_terms: bool,
    /// The reseller whose customer it is
    #[arg(long, value_name = "ID")]
    reseller: Option<String>,
    /// A balance at which the webhook is called; may be repeated
    #[arg(long = "threshold", value_name = "AMOUNT", allow_negative_numbers = true)]
    thresholds: Vec<Amount>,
    /// A file with the certificates, in PEM, whose keys may sign requests for payment assertions
    #[arg(long, value_name = "FILE", value_parser = |path: &str| files::text::read(path.as_ref()))]
    payer_certificate: Option<String>,
    /// The password for RADIUS logins; with -, it is read from standard input
    #[arg(long, value_name = "PASSWORD", value_parser = password)]
    password: Option<String>,
    /// A setting to remove; may be repeated
    #[arg(long, value_name = "SETTING", value_parser = ["identities", "name", "group", "payer", "monthly-limit", "limits", "thresholds", "payer-certificate",
        "shared-monthly-limit", "max-sessions", "barred", "shared-terms", "reseller", "password"])]
    unset: Vec<String>,
}

fn password(text: &str) -> std::io::Result<String> {
    if text == "-" {
        std::io::stdin().lines().next().unwrap_or(Ok(String::new()))
    } else {
        Ok(text.into())
    }
}

impl Settings {
    /// A profile with these settings, and the rest as `account` has it.
    pub(super) fn over(&self, account: &Value) -> Result<Value> {
        let old: Vec<Identity> =
            serde_json::from_value(account["identities"].clone()).unwrap_or_default();
        if let Some(stranger) = self.removed.iter().find(|own| !own.without(&old).is_empty()) {
            bail!("the account has no identity {stranger}");
        }
        let kept = if self.identities.is_empty() { &old } else { &self.identities };
        let identities: Vec<_> =
            kept.iter().chain(&self.added).flat_map(|own| own.without(&self.removed)).collect();
        for lost in
            old.iter().flat_map(|own| own.without(&[&identities[..], &self.removed].concat()))
        {
            output::warn(format_args!(
                "warning: --identity replaces all identities, so {lost} is dropped; --add-identity keeps the others"
            ));
        }
        for national in self
            .identities
            .iter()
            .chain(&self.added)
            .filter(|own| own.to_string().starts_with("e164:0"))
        {
            output::warn(format_args!(
                "warning: {national} starts with 0, so a request in international form finds no account; write it like +41790000001"
            ));
        }
        let named = [
            ("identities", json!(identities)),
            ("name", json!(self.name)),
            ("credit_limit", json!(self.credit_limit)),
            ("group", json!(self.group)),
            ("payer", json!(self.payer)),
            ("payer_certificate", json!(self.payer_certificate)),
            ("monthly_limit", json!(self.monthly_limit)),
            ("limits", Value::Null),
            ("shared_monthly_limit", json!(self.shared_monthly_limit)),
            ("max_sessions", json!(self.max_sessions)),
            ("barred", json!((!self.barred.is_empty()).then_some(&self.barred))),
            ("shared_terms", json!(self.shared_terms.then_some(true))),
            ("reseller", json!(self.reseller)),
            ("thresholds", json!((!self.thresholds.is_empty()).then_some(&self.thresholds))),
        ];
        let settings = named
            .into_iter()
            .map(|(key, value)| (key, if value.is_null() { account[key].clone() } else { value }));
        let password = self
            .unset
            .iter()
            .any(|own| own == "password")
            .then_some("")
            .or(self.password.as_deref());
        Ok(settings
            .filter(|(key, value)| !value.is_null() && !self.unset.contains(&key.replace('_', "-")))
            .chain(password.map(|own| ("password", own.into())))
            .collect())
    }
}
