//! The two documents of a payment: the payer's request, and the provider's assertion around it.

use std::time::Duration;

use aws_lc_rs::digest;

use super::signature::{DSIG, Signer};
use super::xml::{Element, Result, SAML, escape};
use crate::balance::Payment;
use crate::model::{AccountId, Amount, Invalid, PaymentId, Time};

const PAYMENT: &str = "urn:tariffa:payment:1";
const CURRENCY: &str = "VU";

pub(crate) struct Request {
    /// The payer's own name for it.
    pub(crate) id: PaymentId,
    pub(crate) payer: AccountId,
    pub(crate) provider: String,
    pub(crate) amount: Amount,
    pub(crate) expires: Time,
}

impl Request {
    pub(super) fn read(element: Element<'_>) -> Result<Self> {
        const FIELDS: [&str; 4] = ["Payer", "Provider", "Amount", "Currency"];
        let element = element.must_be(PAYMENT, "PaymentRequest")?;
        // What we do not understand, the payer may have meant as a condition.
        if let Some(other) = element.children().find(|child| {
            !child.is(DSIG, "Signature") && FIELDS.iter().all(|field| !child.is(PAYMENT, field))
        }) {
            return Err(Invalid(format!("<PaymentRequest> has no element <{}>", other.name())));
        }
        if element.one(PAYMENT, "Currency")?.value::<String>()? != CURRENCY {
            return Err(Invalid(format!("the currency must be {CURRENCY}")));
        }
        Ok(Self {
            id: element.needs("ID")?,
            payer: element.one(PAYMENT, "Payer")?.value()?,
            provider: element.one(PAYMENT, "Provider")?.value()?,
            amount: element.one(PAYMENT, "Amount")?.value()?,
            expires: element.needs("NotOnOrAfter")?,
        })
    }

    pub(crate) fn sign(&self, signer: &Signer) -> Result<String> {
        let Self { id, payer, provider, amount, expires } = self;
        let write = |signature: &str| {
            format!(
                "<PaymentRequest xmlns=\"{PAYMENT}\" ID=\"{}\" NotOnOrAfter=\"{expires}\"><Payer>{}</Payer><Provider>{}</Provider>\
                 <Amount>{amount}</Amount><Currency>{CURRENCY}</Currency>{signature}</PaymentRequest>",
                escape(id),
                escape(payer),
                escape(provider)
            )
        };
        signer.sign(write, &id.to_string())
    }

    /// Its ID follows from the payer and the request's, so a replay leads to the same payment.
    pub(super) fn payment(&self, provider: &str, longest: Duration, now: Time) -> Result<Payment> {
        let cause = if self.provider != provider {
            format!("the request is for the provider {:?}, and this is {provider:?}", self.provider)
        } else if self.amount <= Amount::ZERO {
            "the amount must be above 0".into()
        } else if self.expires <= now || self.expires > now + longest {
            format!("NotOnOrAfter must lie within the next {} seconds", longest.as_secs())
        } else {
            let named =
                digest::digest(&digest::SHA256, format!("{}\n{}", self.payer, self.id).as_bytes());
            let id = format!("_{}", hex::encode(&named.as_ref()[..20])).parse()?;
            return Ok(Payment::open(id, self.payer.clone(), self.amount, now, self.expires));
        };
        Err(Invalid(cause))
    }
}

/// The amount and the lifetime are for the payee to read. We go by what is stored under the ID.
pub(super) struct Assertion<'a> {
    pub(super) id: PaymentId,
    pub(super) issuer: String,
    pub(super) request: Option<Element<'a>>,
}

impl<'a> Assertion<'a> {
    pub(super) fn read(element: Element<'a>) -> Result<Self> {
        let element = element.must_be(SAML, "Assertion")?;
        Ok(Self {
            id: element.needs("ID")?,
            issuer: element.one(SAML, "Issuer")?.value()?,
            request: element
                .optional(SAML, "Advice")?
                .map(|advice| advice.one(PAYMENT, "PaymentRequest"))
                .transpose()?,
        })
    }
}

pub(super) fn amount(assertion: Element<'_>) -> Result<Amount> {
    let mut attributes = assertion.one(SAML, "AttributeStatement")?.each(SAML, "Attribute");
    let amount = attributes.find(|own| own.attribute("Name") == Some("Amount"));
    let amount = amount.map(|own| own.one(SAML, "AttributeValue")?.value()).transpose()?;
    amount.filter(|own| *own > Amount::ZERO).ok_or(Invalid("the assertion has no amount".into()))
}

pub(super) fn write(
    payment: &Payment,
    issuer: &str,
    signature: &str,
    request: Option<&str>,
) -> String {
    let Payment { id, payer, amount, issued, expires, .. } = payment;
    let attribute = |name, value: &str| {
        format!(
            "<saml:Attribute Name=\"{name}\"><saml:AttributeValue>{value}</saml:AttributeValue></saml:Attribute>"
        )
    };
    format!(
        "<saml:Assertion xmlns:saml=\"{SAML}\" ID=\"{id}\" Version=\"2.0\" IssueInstant=\"{issued}\">\
         <saml:Issuer>{}</saml:Issuer>{signature}<saml:Subject><saml:NameID>{}</saml:NameID></saml:Subject>\
         <saml:Conditions NotBefore=\"{issued}\" NotOnOrAfter=\"{expires}\"><saml:OneTimeUse/></saml:Conditions>\
         {}<saml:AttributeStatement>{}{}</saml:AttributeStatement></saml:Assertion>",
        escape(issuer),
        escape(payer),
        request.map(|request| format!("<saml:Advice>{request}</saml:Advice>")).unwrap_or_default(),
        attribute("Amount", &amount.to_string()),
        attribute("Currency", CURRENCY),
    )
}
