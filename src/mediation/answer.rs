//! Writing a Credit-Control-Answer.

use crate::diameter::avp::{self, Code};
use crate::diameter::{Avps, Builder, credit, result};
use crate::model::{CreditReply, Currency, Grant, Refusal, ServiceReply, Unit};

const TERMINATE: u32 = 0;
const ENOUGH_CREDIT: u32 = 0;
const NO_CREDIT: u32 = 1;

pub(super) fn result_code(refusal: Option<Refusal>) -> u32 {
    match refusal {
        None => result::SUCCESS,
        Some(Refusal::NoCredit) => result::CREDIT_LIMIT_REACHED,
        Some(Refusal::Suspended | Refusal::Barred) => result::END_USER_SERVICE_DENIED,
        Some(Refusal::UnknownUser) => result::USER_UNKNOWN,
        Some(Refusal::NoTariff) => result::RATING_FAILED,
        Some(Refusal::UnknownSession) => result::UNKNOWN_SESSION_ID,
        Some(Refusal::TooMany) => result::UNABLE_TO_COMPLY,
    }
}

/// The AVP that counts a unit.
pub(crate) fn counter(unit: Unit) -> Code {
    match unit {
        Unit::Second => avp::CC_TIME,
        Unit::Octet => avp::CC_TOTAL_OCTETS,
        Unit::Event => avp::CC_SERVICE_SPECIFIC_UNITS,
    }
}

/// What every answer repeats, as far as the request has it in good order.
pub(super) fn echo(request: Avps<'_>, answer: &mut Builder) {
    answer.u32(avp::AUTH_APPLICATION_ID, credit::APPLICATION);
    for code in [avp::CC_REQUEST_TYPE, avp::CC_REQUEST_NUMBER] {
        if let Ok(Some(value)) = request.u32(code) {
            answer.u32(code, value);
        }
    }
}

pub(super) fn write(reply: &CreditReply, currency: Currency, answer: &mut Builder) {
    for service in &reply.services {
        if reply.multiple {
            answer.group(avp::MULTIPLE_SERVICES_CREDIT_CONTROL, |group| {
                write_service(service, group)
            });
        } else if let Some(grant) = service.grant {
            write_grant(grant, answer);
        }
    }
    if let Some(cost) = reply.cost {
        let (digits, exponent) = currency.convert(cost);
        answer.group(avp::COST_INFORMATION, |cost| {
            cost.group(avp::UNIT_VALUE, |value| {
                value
                    .bytes(avp::VALUE_DIGITS, digits.to_be_bytes())
                    .bytes(avp::EXPONENT, exponent.to_be_bytes());
            })
            .u32(avp::CURRENCY_CODE, currency.number.into());
        });
    }
    if let Some(enough) = reply.enough_credit {
        answer.u32(avp::CHECK_BALANCE_RESULT, if enough { ENOUGH_CREDIT } else { NO_CREDIT });
    }
}

fn write_service(service: &ServiceReply, group: &mut Builder) {
    if let Some(grant) = service.grant {
        write_grant(grant, group);
    }
    for &identifier in &service.key.identifiers {
        group.u32(avp::SERVICE_IDENTIFIER, identifier);
    }
    if let Some(rating_group) = service.key.rating_group {
        group.u32(avp::RATING_GROUP, rating_group);
    }
    group.u32(avp::RESULT_CODE, result_code(service.refusal));
}

fn write_grant(grant: Grant, to: &mut Builder) {
    to.group(avp::GRANTED_SERVICE_UNIT, |units| {
        if let Some(change) = grant.tariff_change {
            units.time(avp::TARIFF_TIME_CHANGE, change.seconds());
        }
        credit::count(units, counter(grant.unit), grant.units.0);
    });
    if let Some(seconds) = grant.validity_seconds {
        to.u32(avp::VALIDITY_TIME, seconds);
    }
    if grant.last {
        to.group(avp::FINAL_UNIT_INDICATION, |last| {
            last.u32(avp::FINAL_UNIT_ACTION, TERMINATE);
        });
    }
}
