//! Reading a Credit-Control-Request.
//!
//! Only what charging needs is required. Real clients leave out and repeat AVPs against the
//! grammar, and refusing them would help nobody.

use super::{Settings, conditions, services};
use crate::diameter::avp::{self, Code};
use crate::diameter::{Avp, Avps, Fault, Peer, credit, result};
use crate::model::{
    Action, Chosen, CompositeOrder, CreditRequest, Identity, IdentityKind, Invalid, Numbering,
    Origin, Refund, RequestKind, Serial, SessionId, Time, limits,
};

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
    Ok(CreditRequest {
        parent,
        identities: identities(top, &settings.numbering)?,
        answered: time(conditions::ims(top).at(&[avp::TIME_STAMPS, avp::SIP_RESPONSE_TIMESTAMP]))?,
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
    let adds_services = top.u32(avp::MULTIPLE_SERVICES_INDICATOR)? == Some(1);
    let (services, multiple) = services::read(top, &request, adds_services, settings)?;
    let refund = match kind {
        RequestKind::Event(Action::Refund) => Refund {
            debit: debit(top)?,
            forbids_credit: (settings.peers_without_credits.iter())
                .any(|rule| rule.names(&from.host)),
        },
        _ => Refund::default(),
    };
    Ok(CreditRequest { multiple, adds_services, services, refund, ..request })
}

/// The one that a refund names. What is not one of our ids names a debit that there never was.
fn debit(top: Avps<'_>) -> Result<Option<Serial>, Fault> {
    let places = top.each(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).map(Avp::group).chain([top]);
    let mut named = places.filter_map(|avps| avps.get(avp::REFUND_INFORMATION));
    let Some(first) = named.next() else { return Ok(None) };
    match named.find(|other| other.data != first.data) {
        Some(other) => Err(Fault::invalid(other, "a request can refund only one debit")),
        None => Ok(Some(first.text().ok().and_then(|id| id.parse().ok()).unwrap_or_default())),
    }
}

pub(super) fn text(avp: Avp<'_>) -> Result<String, Fault> {
    avp.text().map(String::from)
}

/// A service broker's order, which the AVP Composite makes of a request.
pub(super) fn order(composite: Avp<'_>, request: &CreditRequest) -> Result<CompositeOrder, Fault> {
    let avps = composite.group();
    let chosen = avps.at_most(avp::COMPONENT, limits::COMPONENTS, |own| {
        let [operator, key] = [avp::COMPONENT_OPERATOR, avp::COMPONENT_CHARGING_KEY]
            .map(|code| own.group().get(code).map(text));
        let service = text(own.group().require(avp::COMPONENT_ADD)?)?;
        Ok(Chosen { service, operator: operator.transpose()?, key: key.transpose()? })
    })?;
    let mut add = avps.at_most(avp::COMPONENT_ADD, limits::COMPONENTS, text)?;
    add.extend(chosen.iter().map(|own| own.service.clone()));
    Ok(CompositeOrder {
        composite: match request.kind {
            RequestKind::Initial => Some(text(avps.require(avp::COMPOSITE_NAME)?)?),
            RequestKind::Event(_) => {
                return Err(Fault::invalid(composite, "an event cannot be a composite"));
            }
            _ => None,
        },
        add,
        chosen,
        remove: avps.at_most(avp::COMPONENT_REMOVE, limits::COMPONENTS, text)?,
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

/// The number in a SIP URI with `user=phone` (RFC 3261, section 19.1.1).
pub(super) fn phone_number(uri: &str, numbering: &Numbering) -> Option<Identity> {
    let mut parameters = uri.split_once('@')?.1.split([';', '>', '?']);
    parameters.find(|parameter| parameter.trim().eq_ignore_ascii_case("user=phone"))?;
    Identity::new(IdentityKind::E164, &numbering.international(uri)).ok()
}

pub(super) fn identities(top: Avps<'_>, numbering: &Numbering) -> Result<Vec<Identity>, Fault> {
    let mut named = identities_among(top, numbering)?;
    if let Some(information) = top.get(avp::SERVICE_INFORMATION) {
        named.extend(identities_among(information.group(), numbering)?);
    }
    Ok(named)
}

fn identities_among(top: Avps<'_>, numbering: &Numbering) -> Result<Vec<Identity>, Fault> {
    let mut named = top.at_most(avp::SUBSCRIPTION_ID, limits::IDENTITIES, |id| {
        let kind = id.group().require(avp::SUBSCRIPTION_ID_TYPE)?;
        match IDENTITY_KINDS.get(kind.u32()? as usize) {
            Some(known) => Ok(Some((known.0, id.group().require(avp::SUBSCRIPTION_ID_DATA)?))),
            None if kind.is_mandatory() => Err(Fault::invalid(kind, "it is not 0 to 4")),
            None => Ok(None),
        }
    })?;
    named.extend(top.at_most(avp::SUBSCRIPTION_ID_EXTENSION, limits::IDENTITIES, |id| {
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
            if kind == IdentityKind::E164 && text.starts_with('0') {
                let whole = Some(numbering.international(text)).filter(|own| !own.starts_with('0'));
                identities.extend(whole.and_then(|own| Identity::new(kind, &own).ok()));
            }
        }
    }
    Ok(identities)
}
