//! Offline charging: an Accounting-Request (RFC 6733, section 9; Rf in TS 32.299) as usage.

use super::request::{at_most, begin, identities};
use super::{Settings, answer, conditions};
use crate::diameter::avp::{self, Code};
use crate::diameter::{self, Avp, Avps, Builder, Fault, Peer, result};
use crate::model::{
    CreditReply, CreditRequest, Direction, Identity, IdentityKind, Quantities, Refusal,
    RequestKind, ServiceKey, ServiceRequest, Time, Units, limits,
};

const EVENT_RECORD: u32 = 1;
const START_RECORD: u32 = 2;
const INTERIM_RECORD: u32 = 3;
const STOP_RECORD: u32 = 4;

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
    let mut request =
        begin(top, top.require(avp::ACCOUNTING_RECORD_NUMBER)?.u32()?, kind, from, settings)?;
    (request.session, request.offline) = (request.session.offline(), true);

    let information = top.get(avp::SERVICE_INFORMATION).map(Avp::group).unwrap_or_default();
    let [packet, ims] = [avp::PS_INFORMATION, avp::IMS_INFORMATION]
        .map(|part| information.get(part).map(Avp::group).unwrap_or_default());
    request.identities.extend(identities(information)?);
    let party = if request.conditions.direction == Some(Direction::Terminating) {
        avp::CALLED_PARTY_ADDRESS
    } else {
        avp::CALLING_PARTY_ADDRESS
    };
    for name in top.get(avp::USER_NAME).into_iter().chain(ims.each(party)).take(limits::IDENTITIES)
    {
        request.identities.extend(
            name.text()?
                .parse()
                .or_else(|_| Identity::new(IdentityKind::Nai, name.text().unwrap_or(""))),
        );
    }
    // A call runs from its answer to its BYE.
    let stamp = if record == START_RECORD {
        avp::SIP_RESPONSE_TIMESTAMP
    } else {
        avp::SIP_REQUEST_TIMESTAMP
    };
    let stamp = ims.at(&[avp::TIME_STAMPS, stamp]).filter(|_| record != INTERIM_RECORD);
    request.at = stamp.map(Avp::time).transpose()?.map(Time::from_seconds).or(request.at);

    // Where a record has both, they count the same traffic.
    request.services = containers(packet, avp::SERVICE_DATA_CONTAINER)?;
    if request.services.is_empty() {
        request.services = containers(packet, avp::TRAFFIC_DATA_VOLUMES)?;
    }
    if request.services.is_empty() && (packet.count() == 0 || !octets(top)?.is_zero()) {
        let failed = ims.u32(avp::CAUSE_CODE)?.is_some_and(|cause| cause.cast_signed() > 0);
        let events = if record == EVENT_RECORD && !failed {
            conditions::messages_sent(top)?.unwrap_or(Units::ONE)
        } else {
            Units::ZERO
        };
        let used = Quantities {
            seconds: seconds(top, avp::ACCT_SESSION_TIME)?,
            octets: octets(top)?,
            events,
            ..Quantities::default()
        };
        request.services.push(ServiceRequest {
            key: key(top)?,
            used: Some(used),
            cumulative: true,
            ..ServiceRequest::default()
        });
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
fn containers(packet: Avps<'_>, code: Code) -> Result<Vec<ServiceRequest>, Fault> {
    at_most(packet, code, 4 * limits::SERVICES, |container| {
        let avps = container.group();
        let used = Quantities {
            seconds: seconds(avps, avp::TIME_USAGE)?,
            octets: octets(avps)?,
            ..Quantities::default()
        };
        Ok(ServiceRequest {
            key: key(avps)?,
            used: Some(used),
            qos_class: conditions::qos_class(avps)?,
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
    answer.u32(avp::ACCT_APPLICATION_ID, diameter::ACCOUNTING_APPLICATION);
}
