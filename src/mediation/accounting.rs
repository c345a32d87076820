//! Offline charging: an Accounting-Request (RFC 6733, section 9; Rf in TS 32.299) as usage.

use std::cell::Cell;

use super::request::{begin, phone_number, time};
use super::{Settings, answer, conditions};
use crate::diameter::avp::{self, Code};
use crate::diameter::{self, Avp, Avps, Builder, Fault, Peer, result};
use crate::model::{
    CreditReply, CreditRequest, Direction, Identity, IdentityKind, Quantities, Refusal,
    RequestKind, ServiceKey, ServiceRequest, Unit, Units, limits,
};

const EVENT_RECORD: u32 = 1;
const START_RECORD: u32 = 2;
const INTERIM_RECORD: u32 = 3;
const STOP_RECORD: u32 = 4;
/// The Cause-Code of a call that was never set up.
const UNSUCCESSFUL_SETUP: i32 = 2;

pub(super) fn read(
    top: Avps<'_>,
    from: &Peer,
    settings: &Settings,
) -> Result<CreditRequest, Fault> {
    let record_type = top.require(avp::ACCOUNTING_RECORD_TYPE)?;
    let (record, kind) = match record_type.u32()? {
        START_RECORD => (START_RECORD, RequestKind::Initial),
        INTERIM_RECORD => (INTERIM_RECORD, RequestKind::Update),
        record @ (EVENT_RECORD | STOP_RECORD) => (record, RequestKind::Termination),
        _ => return Err(Fault::invalid(record_type, "it is not 1 to 4")),
    };
    let number = top.require(avp::ACCOUNTING_RECORD_NUMBER)?.u32()?;
    let numbers = (number, top.u64(avp::ACCOUNTING_SUB_SESSION_ID)?);
    let mut request = begin(top, numbers, kind, from, settings)?;
    (request.session, request.offline) = (request.session.offline(), true);
    request.parent = request.parent.map(|parent| parent.offline());

    let information = top.get(avp::SERVICE_INFORMATION).map(Avp::group).unwrap_or_default();
    let packet = information.get(avp::PS_INFORMATION).map(Avp::group).unwrap_or_default();
    let ims = conditions::ims(top);
    let party = match request.conditions.direction {
        Some(Direction::Terminating) => Some(avp::CALLED_PARTY_ADDRESS),
        // Whoever forwards a call is neither of its parties.
        Some(Direction::Forwarding) => None,
        _ => Some(avp::CALLING_PARTY_ADDRESS),
    };
    let parties = party.into_iter().flat_map(|party| ims.each(party));
    for name in top.get(avp::USER_NAME).into_iter().chain(parties).take(limits::IDENTITIES) {
        let name = name.text()?;
        request.identities.extend(name.parse().or_else(|_| Identity::new(IdentityKind::Nai, name)));
        request.identities.extend(phone_number(name, &settings.numbering));
    }
    // A call runs from its answer to its BYE.
    let stamp = if record == START_RECORD {
        avp::SIP_RESPONSE_TIMESTAMP
    } else {
        avp::SIP_REQUEST_TIMESTAMP
    };
    let stamp = ims.at(&[avp::TIME_STAMPS, stamp]).filter(|_| record != INTERIM_RECORD);
    request.at = time(stamp)?.or(request.at);

    // Where a record has both, they count the same traffic.
    request.services = containers(packet, avp::SERVICE_DATA_CONTAINER, settings)?;
    if request.services.is_empty() {
        request.services = containers(packet, avp::TRAFFIC_DATA_VOLUMES, settings)?;
    }
    // Calls and messages have PS-Information too, for the subscriber's place.
    let is_bearer = information.get(avp::PS_INFORMATION).is_some()
        && [avp::IMS_INFORMATION, avp::SMS_INFORMATION, avp::MMS_INFORMATION]
            .iter()
            .all(|part| information.get(*part).is_none());
    let (length, volume) = (top.u32(avp::ACCT_SESSION_TIME)?, octets(top)?);
    if request.services.is_empty() && (!is_bearer || length.is_some() || !volume.is_zero()) {
        let cause = ims.get(avp::CAUSE_CODE).or_else(|| ims.at(&[avp::CAUSE, avp::CAUSE_CODE]));
        let cause = cause.map(Avp::u32).transpose()?.map_or(0, u32::cast_signed);
        let events = if record == EVENT_RECORD && cause <= 0 {
            let messages = conditions::messages_sent(top, &request.conditions)?;
            messages.unwrap_or(Units(request.conditions.recipient_count()))
        } else {
            Units::ZERO
        };
        let length = if cause == UNSUCCESSFUL_SETUP { Some(0) } else { length };
        let seconds = Units(length.unwrap_or(0).into());
        request.services.push(ServiceRequest {
            key: key(top)?,
            used: Some(Quantities { seconds, octets: volume, events, ..Quantities::default() }),
            cumulative: true,
            has_length: length.is_some(),
            ..ServiceRequest::default()
        });
    } else if let (Some(length), [first, ..]) = (length, &request.services[..]) {
        // The length of the bearer is that of its one service, unless containers count time.
        let is_alike = |own: &ServiceRequest| {
            own.key == first.key && own.used.is_some_and(|used| used.seconds.is_zero())
        };
        if request.services.iter().all(is_alike) {
            let used = Some(Quantities::only(Unit::Second, Units(length.into())));
            let time = ServiceRequest {
                used,
                began: None,
                ended: None,
                cumulative: true,
                has_length: true,
                ..first.clone()
            };
            request.services.insert(0, time);
        }
    }
    Ok(request)
}

fn key(avps: Avps<'_>) -> Result<ServiceKey, Fault> {
    Ok(ServiceKey {
        rating_group: avps.u32(avp::RATING_GROUP)?,
        identifiers: avps.u32(avp::SERVICE_IDENTIFIER)?.into_iter().collect(),
    })
}

fn seconds(avps: Avps<'_>, code: Code) -> Result<Units, Fault> {
    Ok(Units(avps.u32(code)?.unwrap_or(0).into()))
}

fn octets(avps: Avps<'_>) -> Result<Units, Fault> {
    Ok(Units(avps.u64(avp::ACCOUNTING_INPUT_OCTETS)?.unwrap_or(0))
        + Units(avps.u64(avp::ACCOUNTING_OUTPUT_OCTETS)?.unwrap_or(0)))
}

/// Each container has the usage since the one before it.
fn containers(
    packet: Avps<'_>,
    code: Code,
    settings: &Settings,
) -> Result<Vec<ServiceRequest>, Fault> {
    let closed = Cell::new(None);
    packet.at_most(code, 4 * limits::SERVICES, |container| {
        let avps = container.group();
        let used = Quantities {
            seconds: seconds(avps, avp::TIME_USAGE)?,
            octets: octets(avps)?,
            ..Quantities::default()
        };
        // Those of a whole bearer follow each other, and say only when they were closed.
        let previous = closed.replace(time(avps.get(avp::CHANGE_TIME))?);
        let previous = previous.filter(|_| container.is(avp::TRAFFIC_DATA_VOLUMES));
        Ok(ServiceRequest {
            began: time(avps.get(avp::TIME_FIRST_USAGE))?.or(previous),
            ended: time(avps.get(avp::TIME_LAST_USAGE))?,
            key: key(avps)?,
            used: Some(used),
            own: conditions::own(container, settings)?,
            ..ServiceRequest::default()
        })
    })
}

/// Usage that could not be priced is reported, so that the client keeps its record.
pub(super) fn result_code(reply: &CreditReply) -> u32 {
    let mut refusals = reply
        .refusal
        .into_iter()
        .chain(reply.services.iter().filter_map(|service| service.refusal));
    match refusals.find(|refusal| *refusal != Refusal::NotCharged) {
        // Too many sessions are open, so the client is to send the record again later.
        Some(Refusal::TooMany) if reply.services.is_empty() => result::OUT_OF_SPACE,
        refusal => answer::result_code(refusal),
    }
}

pub(super) fn echo(request: Avps<'_>, answer: &mut Builder) {
    answer::echo_numbers(
        request,
        [avp::ACCOUNTING_RECORD_TYPE, avp::ACCOUNTING_RECORD_NUMBER],
        answer,
    );
    answer::echo_sub_session(request, avp::ACCOUNTING_SUB_SESSION_ID, answer);
    answer.u32(avp::ACCT_APPLICATION_ID, diameter::ACCOUNTING_APPLICATION);
}
