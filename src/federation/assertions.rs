//! Payment assertions, whoever has issued them: we, or a partner.
//!
//! A partner's is checked against the certificates that have come over its link, and then by its
//! issuer, which alone knows whether it is spent.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::{Channels, Federation, Partner};
use crate::balance::PaymentState;
use crate::engine;
use crate::ledger::{LedgerError, Result, commands};
use crate::model::{AccountId, Amount, CreditRequest, Invalid, PaymentId, Refusal};
use crate::payment::{self, Provider};

/// A signature that does not verify has the certificates fetched again, but no more often than this.
const FETCH_EVERY: Duration = Duration::from_secs(1);

/// What a partner asks of an assertion's issuer.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Question {
    assertion: String,
    step: Step,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Step {
    /// Are both signatures good?
    Check,
    /// Mark it spent for this payee of the partner, unless it is for less than the price.
    Validate(Validation),
    /// Has it been validated for this payee?
    Confirm(ValidationCheck),
}

#[derive(Serialize, Deserialize, ToSchema)]
struct Validation {
    payee: AccountId,
    price: Amount,
}

#[derive(Serialize, Deserialize, ToSchema)]
struct ValidationCheck {
    payee: AccountId,
}

/// A partner's assertion whose provider's signature is good.
struct Foreign<'a> {
    partner: &'a Partner,
    channels: &'a Channels,
    id: PaymentId,
    amount: Amount,
}

impl Federation {
    pub(crate) fn provider(&self) -> Result<&Arc<Provider>> {
        let off =
            || LedgerError::NotFound("payments are off; the configuration has no [payment]".into());
        self.trade.provider.as_ref().ok_or_else(off)
    }

    fn accepted(&self) -> impl Iterator<Item = (&Partner, &Channels)> {
        let accepted = self.partners.iter().filter(|partner| partner.accepts_assertions);
        accepted.filter_map(|partner| Some((partner, partner.channels.as_ref()?)))
    }

    /// Those whose assertions we accept, without partners that are known to issue none.
    pub(crate) fn issuers(&self) -> Vec<String> {
        let issues = |channels: &Channels| {
            channels.issuer.borrow().as_ref().is_none_or(|own| own.certificates.is_some())
        };
        let partners = self
            .accepted()
            .filter(|(_, channels)| issues(channels))
            .map(|(partner, _)| partner.realm.clone());
        self.trade.provider.iter().map(|_| self.node.realm.clone()).chain(partners).collect()
    }

    /// `None` unless a partner has issued it.
    async fn foreign(&self, document: &[u8]) -> Result<Option<Foreign<'_>>> {
        let document: Arc<[u8]> = document.into();
        let shown = document.clone();
        let issuer = engine::blocking(move || Ok(payment::issuer_of(&shown))).await?;
        let Some(issuer) = issuer.filter(|own| !own.eq_ignore_ascii_case(&self.node.realm)) else {
            return Ok(None);
        };
        let Some((partner, channels)) =
            self.accepted().find(|(own, _)| own.realm.eq_ignore_ascii_case(&issuer))
        else {
            let cause = format!(
                "the assertion is from {:?}, and we accept those of {:?}",
                format!("{issuer:.100}"),
                self.issuers()
            );
            return Err(Invalid(cause).into());
        };
        let verify = async || {
            let certificates = channels
                .issuer
                .borrow()
                .clone()
                .and_then(|own| own.certificates)
                .unwrap_or_default();
            let document = document.clone();
            engine::blocking(move || payment::verify_foreign(&document, &certificates)).await
        };
        let mut verified = verify().await;
        let is_stale =
            channels.issuer.borrow().as_ref().is_none_or(|own| own.asked.elapsed() >= FETCH_EVERY);
        if verified.is_err() && is_stale {
            self.soon(self.their_books(channels)).await?;
            verified = verify().await;
        }
        verified.map(|(id, amount)| Some(Foreign { partner, channels, id, amount }))
    }

    /// Gives the payment as its issuer has it.
    async fn ask_issuer(
        &self,
        foreign: &Foreign<'_>,
        document: Vec<u8>,
        step: Step,
    ) -> Result<Value> {
        let assertion = String::from_utf8(document)
            .map_err(|_| Invalid("the assertion is not in UTF-8".into()))?;
        let (is_check, question) =
            (matches!(step, Step::Check), json!(Question { assertion, step }));
        let asked = self.call::<serde_json::Map<_, _>>(
            foreign.channels,
            "POST",
            "/assertions",
            "none",
            question,
        );
        // Giving up on a validation early would leave its payee in doubt.
        let mut payment = if is_check { self.soon(asked).await? } else { asked.await? };
        payment.insert("issuer".into(), foreign.partner.realm.clone().into());
        Ok(payment.into())
    }

    /// Has an assertion with good signatures pay for a request. Whether it can still be spent is
    /// for its issuer's ledger to say.
    pub(crate) async fn pay_with(
        &self,
        document: Vec<u8>,
        request: &mut CreditRequest,
    ) -> Result<()> {
        let Some(foreign) = self.foreign(&document).await? else {
            request.assertion = Some(self.provider()?.admit(document).await?);
            return Ok(());
        };
        self.ask_issuer(&foreign, document, Step::Check).await?;
        (request.assertion, request.issuer) =
            (Some(foreign.id), Some(foreign.partner.realm.as_str().into()));
        Ok(())
    }

    /// Marks an assertion spent for our payee, unless it is for less than `price`.
    pub(crate) async fn validate(
        &self,
        document: Vec<u8>,
        payee: AccountId,
        price: Amount,
    ) -> Result<Value> {
        let Some(foreign) = self.foreign(&document).await? else {
            let id = self.provider()?.admit(document).await?;
            payment::check_account(&self.engine, &payee).await?;
            return Ok(json!(self.engine.run(commands::spend_payment(id, payee, price)).await?));
        };
        payment::check_account(&self.engine, &payee).await?;
        let account = self
            .read(foreign.partner, |reader, realm| reader.account(&AccountId::of_partner(realm)))
            .await?;
        if account.suspended || account.available() < foreign.amount {
            let cause =
                "its issuer is suspended here, or has reached its credit limit; it is not spent";
            return Err(LedgerError::Refused(Refusal::Suspended, cause.into()));
        }
        let mut payment = self
            .ask_issuer(
                &foreign,
                document,
                Step::Validate(Validation { payee: payee.clone(), price }),
            )
            .await?;
        payment["payee"] = json!(payee);
        Ok(payment)
    }

    /// Credits the payee for whom an assertion was validated, once.
    pub(crate) async fn reimburse(&self, document: Vec<u8>, payee: AccountId) -> Result<Value> {
        let Some(foreign) = self.foreign(&document).await? else {
            return Ok(json!(self.provider()?.reimburse(document, payee).await?));
        };
        payment::check_account(&self.engine, &payee).await?;
        let mut payment = self
            .ask_issuer(&foreign, document, Step::Confirm(ValidationCheck { payee: payee.clone() }))
            .await?;
        let is_due = payment["state"] == json!(PaymentState::Spent);
        (payment["payee"], payment["state"]) = (json!(payee), json!(PaymentState::Reimbursed));
        // Otherwise the issuer has had our record of it, even if a restore has lost that here.
        if is_due {
            let Foreign { partner, id, amount, .. } = foreign;
            self.engine
                .run(commands::reimburse_for(partner.realm.clone(), id, amount, payee))
                .await?;
        }
        Ok(payment)
    }

    /// Answers a partner's question about an assertion of ours.
    pub(crate) async fn answer(
        &self,
        partner: &Partner,
        Question { assertion, step }: Question,
    ) -> Result<Value> {
        let (provider, of) =
            (self.provider()?, |payee| AccountId::of_payee(&partner.realm, &payee));
        let payment = match step {
            Step::Check => return Ok(json!({ "id": provider.admit(assertion.into()).await? })),
            Step::Validate(Validation { payee, price }) => {
                let id = provider.admit(assertion.into()).await?;
                self.engine.run(commands::spend_payment(id, of(payee), price)).await
            }
            Step::Confirm(ValidationCheck { payee }) => {
                let id = provider.recognise(assertion.into()).await?;
                self.engine.run(commands::validated_payment(id, of(payee))).await
            }
        };
        match payment {
            Err(LedgerError::NotFound(cause)) => Err(Invalid(cause).into()),
            payment => Ok(json!(payment?)),
        }
    }
}
