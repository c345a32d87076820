//! Reading a Credit-Control-Request.
//!
//! Only what charging needs is required. Real clients leave out and repeat AVPs against the
//! grammar, and refusing them would help nobody.

use super::conditions;
use crate::diameter::avp::{self, Code};
use crate::diameter::{Avp, Avps, Fault, credit, result};
use crate::model::{
    Action, CreditRequest, Identity, IdentityKind, Numbering, Quantities, RequestKind, ServiceKey,
    ServiceRequest, Time, Units, limits,
};

const UNIT_AFTER_TARIFF_CHANGE: u32 = 1;

/// The kinds in the order of Subscription-Id-Type, each with its AVP in Subscription-Id-Extension.
const IDENTITY_KINDS: [(IdentityKind, Code); 5] = [
    (IdentityKind::E164, avp::SUBSCRIPTION_ID_E164),
    (IdentityKind::Imsi, avp::SUBSCRIPTION_ID_IMSI),
    (IdentityKind::Sip, avp::SUBSCRIPTION_ID_SIP_URI),
    (IdentityKind::Nai, avp::SUBSCRIPTION_ID_NAI),
    (IdentityKind::Private, avp::SUBSCRIPTION_ID_PRIVATE),
];

pub(crate) fn subscription_type(kind: IdentityKind) -> u32 {
    (0..).zip(IDENTITY_KINDS).find(|(_, (known, _))| *known == kind).map_or(0, |(number, _)| number)
}

pub(super) fn read(top: Avps<'_>, numbering: &Numbering) -> Result<CreditRequest, Fault> {
    let id = top.require(avp::SESSION_ID)?;
    let session =
        id.text()?.parse().map_err(|cause: crate::model::Invalid| Fault::invalid(id, &cause.0))?;
    top.require(avp::ORIGIN_HOST)?;
    top.require(avp::ORIGIN_REALM)?;
    let kind = kind(top)?;
    let number = top.require(avp::CC_REQUEST_NUMBER)?.u32()?;

    let mut services =
        at_most(top, avp::MULTIPLE_SERVICES_CREDIT_CONTROL, limits::SERVICES, |group| {
            service(group.group())
        })?;
    let single = service(top)?;
    let has_units = single.asked.is_some() || single.used.is_some();
    let multiple = !services.is_empty()
        || (!has_units && top.u32(avp::MULTIPLE_SERVICES_INDICATOR)? == Some(1));
    match services.as_mut_slice() {
        [] if has_units => services.push(single),
        // Without units the request is for the service that it names at the top, if for any.
        [] if matches!(kind, RequestKind::Event(_))
            || (kind == RequestKind::Initial && !multiple) =>
        {
            services.push(ServiceRequest { asked: Some(Quantities::default()), ..single });
        }
        // Usage at the top beside services is their sum, unless they report none.
        [only] if only.used.is_none() => {
            (only.used, only.used_after_change) = (single.used, single.used_after_change)
        }
        _ => {}
    }

    Ok(CreditRequest {
        session,
        number,
        kind,
        identities: identities(top)?,
        at: top.get(avp::EVENT_TIMESTAMP).map(Avp::time).transpose()?.map(Time::from_seconds),
        conditions: conditions::read(top, numbering)?,
        multiple,
        services,
    })
}

fn kind(top: Avps<'_>) -> Result<RequestKind, Fault> {
    let kind = top.require(avp::CC_REQUEST_TYPE)?;
    Ok(match kind.u32()? {
        credit::INITIAL => RequestKind::Initial,
        credit::UPDATE => RequestKind::Update,
        credit::TERMINATION => RequestKind::Termination,
        credit::EVENT => {
            let action = top.require(avp::REQUESTED_ACTION)?;
            RequestKind::Event(match action.u32()? {
                credit::DIRECT_DEBITING => Action::Debit,
                credit::REFUND_ACCOUNT => Action::Refund,
                credit::CHECK_BALANCE => Action::CheckBalance,
                credit::PRICE_ENQUIRY => Action::PriceEnquiry,
                _ => return Err(Fault::invalid(action, "it is not 0 to 3")),
            })
        }
        _ => return Err(Fault::invalid(kind, "it is not 1 to 4")),
    })
}

/// Reads every AVP with that code, of which there may be `most`.
fn at_most<'a, T>(
    avps: Avps<'a>,
    code: Code,
    most: usize,
    read: impl Fn(Avp<'a>) -> Result<T, Fault>,
) -> Result<Vec<T>, Fault> {
    let too_many = |avp| {
        Fault::about(result::AVP_OCCURS_TOO_MANY_TIMES, avp, &format!("there are more than {most}"))
    };
    avps.each(code)
        .enumerate()
        .map(|(index, avp)| if index < most { read(avp) } else { Err(too_many(avp)) })
        .collect()
}

/// Reads the members of a Multiple-Services-Credit-Control, or the same AVPs at the top level.
fn service(avps: Avps<'_>) -> Result<ServiceRequest, Fault> {
    let identifiers = at_most(avps, avp::SERVICE_IDENTIFIER, limits::SERVICES, Avp::u32)?;
    let (mut used, mut used_after_change) = (None, Quantities::default());
    for report in avps.each(avp::USED_SERVICE_UNIT) {
        let units = quantities(report)?;
        used = Some(used.unwrap_or_default() + units);
        if report.group().u32(avp::TARIFF_CHANGE_USAGE)? == Some(UNIT_AFTER_TARIFF_CHANGE) {
            used_after_change = used_after_change + units;
        }
    }
    Ok(ServiceRequest {
        key: ServiceKey { rating_group: avps.u32(avp::RATING_GROUP)?, identifiers },
        asked: avps.get(avp::REQUESTED_SERVICE_UNIT).map(quantities).transpose()?,
        used,
        used_after_change,
        qos_class: conditions::qos_class(avps)?,
    })
}

fn quantities(units: Avp<'_>) -> Result<Quantities, Fault> {
    let avps = units.group();
    let count = |code| avps.u64(code).map(|count| Units(count.unwrap_or(0)));
    let total = count(avp::CC_TOTAL_OCTETS)?;
    let quantities = Quantities {
        seconds: Units(avps.u32(avp::CC_TIME)?.unwrap_or(0).into()),
        octets: if total.is_zero() {
            count(avp::CC_INPUT_OCTETS)? + count(avp::CC_OUTPUT_OCTETS)?
        } else {
            total
        },
        events: count(avp::CC_SERVICE_SPECIFIC_UNITS)?,
    };
    match avps.get(avp::CC_MONEY) {
        Some(money) if quantities.is_empty() => {
            Err(Fault::about(result::RATING_FAILED, money, "name time, octets or events instead"))
        }
        _ => Ok(quantities),
    }
}

fn identities(top: Avps<'_>) -> Result<Vec<Identity>, Fault> {
    let mut named = at_most(top, avp::SUBSCRIPTION_ID, limits::IDENTITIES, |id| {
        let kind = id.group().require(avp::SUBSCRIPTION_ID_TYPE)?;
        let known = IDENTITY_KINDS
            .get(kind.u32()? as usize)
            .ok_or_else(|| Fault::invalid(kind, "it is not 0 to 4"))?;
        Ok(Some((known.0, id.group().require(avp::SUBSCRIPTION_ID_DATA)?)))
    })?;
    named.extend(at_most(top, avp::SUBSCRIPTION_ID_EXTENSION, limits::IDENTITIES, |id| {
        Ok(IDENTITY_KINDS.into_iter().find_map(|(kind, code)| Some((kind, id.group().get(code)?))))
    })?);
    let mut identities = Vec::with_capacity(named.len());
    for (kind, data) in named.into_iter().flatten() {
        // What cannot be an identity is nobody's, and another in the request may still be known.
        identities.extend(Identity::new(kind, data.text()?));
    }
    Ok(identities)
}
