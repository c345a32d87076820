//! SAML assertions: payments, and signing users in.
//!
//! [`Provider`] turns signed requests into assertions and checks those; the ledger keeps the money.
//! [`SignIn`] is a service provider for single sign-on. Both read XML only through `xml`, and
//! believe only what `signature` has verified.

mod assertion;
mod sign_in;
mod signature;
mod ticket;
mod transfers;
mod xml;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

pub(crate) use assertion::Request;
pub(crate) use sign_in::{DecryptionKey, Providers, SignIn};
pub(crate) use signature::{Certificates, Signer};
pub(crate) use ticket::Tickets;
pub(crate) use transfers::{check_account, end_call, pay_debts};

use self::assertion::Assertion;
use crate::balance::Payment;
use crate::engine::{self, Engine};
use crate::ledger::{LedgerError, Reader, Result, commands};
use crate::model::{AccountId, Amount, Invalid, PaymentId, Time};

/// Documents that are being checked at once; others wait their turn.
const CHECKS: usize = 4;

/// The papers' Payment Provider.
pub(crate) struct Provider {
    engine: Engine,
    id: String,
    signer: Signer,
    /// Ours, and those that we have signed with before.
    certificates: Certificates,
    longest_lifetime: Duration,
    turns: Semaphore,
}

/// An account that is unknown has none, so that nobody learns which there are.
fn certificates_of(reader: &Reader, payer: &AccountId) -> Result<Certificates> {
    match reader.account(payer) {
        Ok(account) => Ok(account
            .profile
            .payer_certificate
            .and_then(|pem| Certificates::from_pem(&pem).ok())
            .unwrap_or_default()),
        Err(LedgerError::NoAccount(_)) => Ok(Certificates::default()),
        Err(failure) => Err(failure),
    }
}

impl Provider {
    pub(crate) fn new(
        engine: Engine,
        id: String,
        signer: Signer,
        certificates: Certificates,
        longest_lifetime: Duration,
    ) -> Arc<Self> {
        Arc::new(Self {
            engine,
            id,
            signer,
            certificates,
            longest_lifetime,
            turns: Semaphore::new(CHECKS),
        })
    }

    async fn check<T: Send + 'static>(
        self: &Arc<Self>,
        check: impl FnOnce(&Self, Reader) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (_turn, provider) = (self.turns.acquire().await, self.clone());
        self.engine.read(move |reader| check(&provider, reader)).await
    }

    /// Holds the amount of a payer's signed request. Gives the assertion, and whether it is new.
    pub(crate) async fn generate(self: &Arc<Self>, document: Vec<u8>) -> Result<(String, bool)> {
        let (new, source) = self
            .check(move |provider, reader| {
                let tree = xml::parse(&document)?;
                signature::check_all(&tree, 1)?;
                let request = Request::read(xml::root(&tree)?)?;
                certificates_of(&reader, &request.payer)?.verify(xml::root(&tree)?, "payer")?;
                let new =
                    request.payment(&provider.id, provider.longest_lifetime, engine::now())?;
                // No money is held for a request that would not verify once it is inside ours.
                let source = xml::root(&tree)?.source().to_owned();
                provider.verify(provider.sign(&new, Some(&source))?.as_bytes(), Some(&reader))?;
                Ok((new, source))
            })
            .await?;
        let (payment, is_new) = self.engine.run(commands::issue_payment(new)).await?;
        Ok((self.check(move |provider, _| provider.sign(&payment, Some(&source))).await?, is_new))
    }

    /// Holds an amount that a signed-in payer has approved, and gives the assertion. The same
    /// `name` again gets the same one.
    pub(crate) async fn approve(
        self: &Arc<Self>,
        payer: AccountId,
        (name, expires): (PaymentId, Time),
        amount: Amount,
    ) -> Result<String> {
        let request = Request { id: name, payer, provider: self.id.clone(), amount, expires };
        let new = request.payment(&self.id, self.longest_lifetime, engine::now())?;
        let (payment, _) = self.engine.run(commands::issue_payment(new)).await?;
        self.check(move |provider, _| provider.sign(&payment, None)).await
    }

    pub(crate) fn longest_lifetime(&self) -> Duration {
        self.longest_lifetime
    }

    pub(crate) fn certificates(&self) -> &Certificates {
        &self.certificates
    }

    /// Change has no `request`, and nor has what a signed-in payer approves.
    pub(crate) fn sign(&self, payment: &Payment, request: Option<&str>) -> Result<String> {
        Ok(self.signer.sign(
            |signature| assertion::write(payment, &self.id, signature, request),
            &payment.id.to_string(),
        )?)
    }

    /// With a `reader`, the payer's signature is checked too.
    fn verify(&self, document: &[u8], reader: Option<&Reader>) -> Result<PaymentId> {
        let tree = xml::parse(document)?;
        let assertion = Assertion::read(xml::root(&tree)?)?;
        signature::check_all(&tree, 1 + usize::from(assertion.request.is_some()))?;
        self.certificates.verify(xml::root(&tree)?, "provider")?;
        if assertion.issuer != self.id {
            return Err(Invalid(format!(
                "the assertion is from {:?}, and this is {:?}",
                assertion.issuer, self.id
            ))
            .into());
        }
        if let Some((request, reader)) = assertion.request.zip(reader) {
            certificates_of(reader, &Request::read(request)?.payer)?.verify(request, "payer")?;
        }
        Ok(assertion.id)
    }

    /// Checks both signatures. Whether it can still be spent is for the ledger to say.
    pub(crate) async fn admit(self: &Arc<Self>, document: Vec<u8>) -> Result<PaymentId> {
        self.check(move |provider, reader| provider.verify(&document, Some(&reader))).await
    }

    /// What was validated stays good, even if the payer's certificate has changed since.
    pub(crate) async fn recognise(self: &Arc<Self>, document: Vec<u8>) -> Result<PaymentId> {
        self.check(move |provider, _| provider.verify(&document, None)).await
    }

    pub(crate) async fn reimburse(
        self: &Arc<Self>,
        document: Vec<u8>,
        payee: AccountId,
    ) -> Result<Payment> {
        transfers::reimburse(&self.engine, self.recognise(document).await?, payee).await
    }
}

/// Whom an assertion names as its issuer. Nothing is verified.
pub(crate) fn issuer_of(document: &[u8]) -> Option<String> {
    let tree = xml::parse(document).ok()?;
    Some(Assertion::read(xml::root(&tree).ok()?).ok()?.issuer)
}

/// The id and the amount of an assertion that one of another provider's `certificates` has signed.
pub(crate) fn verify_foreign(
    document: &[u8],
    certificates: &Certificates,
) -> Result<(PaymentId, Amount)> {
    let tree = xml::parse(document)?;
    let (root, assertion) = (xml::root(&tree)?, Assertion::read(xml::root(&tree)?)?);
    signature::check_all(&tree, 1 + usize::from(assertion.request.is_some()))?;
    certificates.verify(root, "provider")?;
    Ok((assertion.id, assertion::amount(root)?))
}

/// Reads bytes as each kind of document, as far as that goes without a key.
#[cfg(feature = "fuzz")]
pub(crate) fn fuzz(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let _ = Providers::default().read(&text, Default::default(), true, Default::default());
    let Ok(tree) = xml::parse(bytes) else { return };
    let _ = signature::check_all(&tree, 1);
    let _ = xml::root(&tree).map(|root| (Request::read(root), assertion::Assertion::read(root)));
}
