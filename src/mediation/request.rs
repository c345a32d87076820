//! Reading a Credit-Control-Request.
//!
//! Only what charging needs is required. Real clients leave out and repeat AVPs against the
//! grammar, and refusing them would help nobody.

use super::{Settings, conditions};
use crate::diameter::avp::{self, Code};
use crate::diameter::{Avp, Avps, Fault, Peer, credit, result};
use crate::model::{
    Action, CompositeOrder, CreditRequest, Currency, Identity, IdentityKind, Invalid, Numbering,
    Origin, Quantities, Refund, RequestKind, ServiceKey, ServiceRequest, SessionId, Time, Units,
    limits,
};

const UNIT_AFTER_TARIFF_CHANGE: u32 = 1;
/// Values of Reporting-Reason.
const QUOTA_HOLDING_TIME: u32 = 1;
const FINAL: u32 = 2;

/// The kinds in the order of Subscription-Id-Type, each with its AVP in Subscription-Id-Extension.
const IDENTITY_KINDS: [(IdentityKind, Code); 5] = [
    (IdentityKind::E164, avp::SUBSCRIPTION_ID_E164),
    (IdentityKind::Imsi, avp::SUBSCRIPTION_ID_IMSI),
    (IdentityKind::Sip, avp::SUBSCRIPTION_ID_SIP_URI),
    (IdentityKind::Nai, avp::SUBSCRIPTION_ID_NAI),
    (IdentityKind::Private, avp::SUBSCRIPTION_ID_PRIVATE),
];

/// What credit and accounting requests have in common.
pub(super) fn begin(
    top: Avps<'_>,
    (number, sub_session): (u32, Option<u64>),
    kind: RequestKind,
    from: &Peer,
    settings: &Settings,
) -> Result<CreditRequest, Fault> {
    let id = top.require(avp::SESSION_ID)?;
    let session: SessionId =
        id.text()?.parse().map_err(|cause: Invalid| Fault::invalid(id, &cause.0))?;
    let (host, realm) =
        (top.require(avp::ORIGIN_HOST)?.host()?, top.require(avp::ORIGIN_REALM)?.host()?);
    let (direct, named_state) =
        (from.is(host), top.u32(avp::ORIGIN_STATE_ID)?.filter(|&state| state != 0));
    // A peer's own word on connecting goes first: some put another number into each request.
    let state = from.state.filter(|_| direct).or(named_state);
    let (session, parent) = match sub_session {
        Some(number) => (session.of_sub_session(number), Some(session)),
        None => (session, None),
    };
    let answer = [
        avp::SERVICE_INFORMATION,
        avp::IMS_INFORMATION,
        avp::TIME_STAMPS,
        avp::SIP_RESPONSE_TIMESTAMP,
    ];
    Ok(CreditRequest {
        parent,
        identities: identities(top, &settings.numbering)?,
        answered: time(top.at(&answer))?,
        at: time(top.get(avp::EVENT_TIMESTAMP))?,
        conditions: conditions::read(top, settings)?,
        origin: Some(Origin::Diameter {
            host: host.into(),
            realm: realm.into(),
            via: (!direct).then(|| from.host.clone()),
            state,
            connection: from.connection,
            sub_session,
        }),
        ..CreditRequest::new(session, number, kind)
    })
}

pub(super) fn time(avp: Option<Avp<'_>>) -> Result<Option<Time>, Fault> {
    Ok(avp.map(Avp::time).transpose()?.map(Time::from_seconds))
}

pub(super) fn number_used(top: Avps<'_>) -> Fault {
    const CAUSE: &str = "another request of the session has had this number";
    let number = top.get(avp::CC_REQUEST_NUMBER).or(top.get(avp::ACCOUNTING_RECORD_NUMBER));
    number.map_or_else(
        || Fault::new(result::INVALID_AVP_VALUE, CAUSE),
        |number| Fault::invalid(number, CAUSE),
    )
}

/// Has the units at the top of a request count where its services name none.
fn add_top(
    top: Avps<'_>,
    single: ServiceRequest,
    services: &mut Vec<ServiceRequest>,
    is_event: bool,
) -> Result<(), Fault> {
    if is_event {
        match services.as_mut_slice() {
            _ if single.size().is_empty() => {}
            [only] if only.size().is_empty() => only.asked = Some(single.size()),
            all if all.iter().any(|service| service.size().is_empty()) => {
                let units = top.get(avp::REQUESTED_SERVICE_UNIT);
                let units = units.map_or_else(|| top.require(avp::USED_SERVICE_UNIT), Ok)?;
                return Err(Fault::invalid(units, "it does not say which service it is for"));
            }
            _ => {}
        }
        return Ok(());
    }
    let has_reports = services.iter().any(|service| service.used.is_some());
    if let [only] = services.as_mut_slice() {
        // An MSCC that only reports has ended its service.
        if only.asked.map_or(!has_reports, Quantities::is_empty) {
            only.asked = single.asked.or(only.asked);
        }
        if !has_reports {
            (only.used, only.used_after_change) = (single.used, single.used_after_change);
        }
    } else if !has_reports && single.used.is_some_and(|used| !used.is_empty()) {
        services.push(ServiceRequest { asked: None, ..single });
    }
    Ok(())
}

pub(super) fn read(
    top: Avps<'_>,
    from: &Peer,
    settings: &Settings,
) -> Result<CreditRequest, Fault> {
    top.require(avp::SESSION_ID)?;
    let kind = kind(top)?;
    let numbers = (top.require(avp::CC_REQUEST_NUMBER)?.u32()?, top.u64(avp::CC_SUB_SESSION_ID)?);
    let request = begin(top, numbers, kind, from, settings)?;

    if top.get(avp::COMPOSITE).is_some() {
        return Ok(request);
    }
    let mut services =
        at_most(top, avp::MULTIPLE_SERVICES_CREDIT_CONTROL, limits::SERVICES, |group| {
            service(group.group(), settings.currency)
        })?;
    let single = service(top, settings.currency_of(top))?;
    let has_units = single.asked.is_some() || single.used.is_some();
    let adds_services = top.u32(avp::MULTIPLE_SERVICES_INDICATOR)? == Some(1);
    let multiple = !services.is_empty() || (!has_units && adds_services);
    let is_event = matches!(kind, RequestKind::Event(_));
    // Without MSCC a request is for the service that it names at the top, and need not ask.
    let asks = match kind {
        RequestKind::Initial => !multiple,
        RequestKind::Update => {
            (has_units || single.key != ServiceKey::default()) && !is_giving_back(reason(top)?)
        }
        RequestKind::Termination => false,
        RequestKind::Event(_) => true,
    };
    if !services.is_empty() {
        add_top(top, single, &mut services, is_event)?;
    } else if has_units || asks {
        let asked = single.asked.or(asks.then(Quantities::default));
        services.push(ServiceRequest { asked, ..single });
    }
    if let [only] = services.as_mut_slice()
        && is_event
        && only.size().is_empty()
        && let Some(events) = conditions::messages_sent(top, &request.conditions)?
    {
        only.asked = Some(Quantities { events, ..Quantities::default() });
    }
    // What is not one of our ids names a debit that there never was.
    let refund = top
        .at(&[avp::MULTIPLE_SERVICES_CREDIT_CONTROL, avp::REFUND_INFORMATION])
        .or(top.get(avp::REFUND_INFORMATION));
    let debit =
        refund.map(|debit| debit.text().ok().and_then(|id| id.parse().ok()).unwrap_or_default());
    let forbids_credit = kind == RequestKind::Event(Action::Refund)
        && settings.peers_without_credits.iter().any(|rule| rule.names(&from.host));
    let refund = Refund { debit, forbids_credit };
    Ok(CreditRequest { multiple, adds_services, services, refund, ..request })
}

/// A service broker's order, which the AVP Composite makes of a request.
pub(super) fn order(composite: Avp<'_>, request: &CreditRequest) -> Result<CompositeOrder, Fault> {
    let (avps, text) = (composite.group(), |avp: Avp<'_>| avp.text().map(String::from));
    Ok(CompositeOrder {
        composite: match request.kind {
            RequestKind::Initial => Some(text(avps.require(avp::COMPOSITE_NAME)?)?),
            RequestKind::Event(_) => {
                return Err(Fault::invalid(composite, "an event cannot be a composite"));
            }
            _ => None,
        },
        add: at_most(avps, avp::COMPONENT_ADD, limits::COMPONENTS, text)?,
        remove: at_most(avps, avp::COMPONENT_REMOVE, limits::COMPONENTS, text)?,
        end: request.kind == RequestKind::Termination,
        broker: request.origin.clone(),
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
pub(super) fn at_most<'a, T>(
    avps: Avps<'a>,
    code: Code,
    most: usize,
    read: impl Fn(Avp<'a>) -> Result<T, Fault>,
) -> Result<Vec<T>, Fault> {
    let too_many = |avp| {
        Fault::about(result::AVP_OCCURS_TOO_MANY_TIMES, avp, &format!("there are more than {most}"))
    };
    let mut all = Vec::new();
    for avp in avps.each(code) {
        if all.len() == most {
            return Err(too_many(avp));
        }
        all.push(read(avp)?);
    }
    Ok(all)
}

fn reason(avps: Avps<'_>) -> Result<Option<u32>, Fault> {
    let of_usage = || avps.at(&[avp::USED_SERVICE_UNIT, avp::REPORTING_REASON]);
    avps.get(avp::REPORTING_REASON).or_else(of_usage).map(Avp::u32).transpose()
}

fn is_giving_back(reason: Option<u32>) -> bool {
    matches!(reason, Some(QUOTA_HOLDING_TIME | FINAL))
}

/// Reads the members of a Multiple-Services-Credit-Control, or the same AVPs at the top level.
fn service(avps: Avps<'_>, currency: Currency) -> Result<ServiceRequest, Fault> {
    let identifiers = at_most(avps, avp::SERVICE_IDENTIFIER, limits::SERVICES, Avp::u32)?;
    let (mut used, mut used_after_change) = (None, Quantities::default());
    for report in avps.each(avp::USED_SERVICE_UNIT) {
        let units = quantities(report, currency)?;
        used = Some(used.unwrap_or_default() + units);
        if report.group().u32(avp::TARIFF_CHANGE_USAGE)? == Some(UNIT_AFTER_TARIFF_CHANGE) {
            used_after_change = used_after_change + units;
        }
    }
    // A client that gives its grant back need not add a report of nothing.
    let reason = reason(avps)?;
    let used = used.or(is_giving_back(reason).then(Quantities::default));
    Ok(ServiceRequest {
        key: ServiceKey { rating_group: avps.u32(avp::RATING_GROUP)?, identifiers },
        asked: avps
            .get(avp::REQUESTED_SERVICE_UNIT)
            .filter(|_| reason != Some(FINAL))
            .map(|asked| quantities(asked, currency))
            .transpose()?,
        used,
        used_after_change,
        qos_class: conditions::qos_class(avps)?,
        ..ServiceRequest::default()
    })
}

fn quantities(units: Avp<'_>, currency: Currency) -> Result<Quantities, Fault> {
    let avps = units.group();
    let count = |code| avps.u64(code).map(|count| Units(count.unwrap_or(0)));
    let total = count(avp::CC_TOTAL_OCTETS)?;
    Ok(Quantities {
        seconds: Units(avps.u32(avp::CC_TIME)?.unwrap_or(0).into()),
        octets: if total.is_zero() {
            count(avp::CC_INPUT_OCTETS)? + count(avp::CC_OUTPUT_OCTETS)?
        } else {
            total
        },
        events: count(avp::CC_SERVICE_SPECIFIC_UNITS)?,
        money: avps
            .get(avp::CC_MONEY)
            .map(|amount| money(amount, currency, units.is(avp::REQUESTED_SERVICE_UNIT)))
            .transpose()?
            .unwrap_or_default(),
    })
}

/// CC-Money, in millionths of a VU. Asking for nothing must not pass for naming no amount.
fn money(amount: Avp<'_>, currency: Currency, is_asked: bool) -> Result<Units, Fault> {
    let (digits, exponent, named) = credit::read_money(amount)?;
    let millionths = currency
        .to_units(digits, exponent, named)
        .and_then(|amount| amount.millionths().try_into().ok());
    (millionths.filter(|&millionths| millionths > 0 || !is_asked).map(Units)).ok_or_else(|| {
        Fault::about(
            result::RATING_FAILED,
            amount,
            "it is in another currency, not above 0, or too large",
        )
    })
}

/// The number in a SIP URI with `user=phone` (RFC 3261, section 19.1.1).
pub(super) fn phone_number(uri: &str, numbering: &Numbering) -> Option<Identity> {
    let mut parameters = uri.split_once('@')?.1.split([';', '>', '?']);
    parameters.find(|parameter| parameter.trim().eq_ignore_ascii_case("user=phone"))?;
    Identity::new(IdentityKind::E164, &numbering.international(uri)).ok()
}

pub(super) fn identities(top: Avps<'_>, numbering: &Numbering) -> Result<Vec<Identity>, Fault> {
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
        let text = data.text()?;
        identities.extend(Identity::new(kind, text));
        if matches!(kind, IdentityKind::E164 | IdentityKind::Sip)
            && identities.len() < limits::IDENTITIES
        {
            identities.extend(phone_number(text, numbering));
        }
    }
    Ok(identities)
}
