//! Writing a Credit-Control-Answer.

use std::net::IpAddr;

use super::Settings;
use crate::diameter::avp::{self, Code};
use crate::diameter::{Avps, Builder, credit, result};
use crate::model::{
    Advice, Amount, CreditReply, Currency, FinalAction, Pool, Refusal, ServiceReply, Unit, limits,
};

/// Values of Final-Unit-Action.
const TERMINATE: u32 = 0;
const REDIRECT: u32 = 1;
const RESTRICT_ACCESS: u32 = 2;
/// Values of Redirect-Address-Type.
const IPV4_ADDRESS: u32 = 0;
const IPV6_ADDRESS: u32 = 1;
const URL: u32 = 2;
const SIP_URI: u32 = 3;
/// Values of Low-Balance-Indication and Check-Balance-Result.
const YES: u32 = 1;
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
        Some(Refusal::NotCharged) => result::CREDIT_CONTROL_NOT_APPLICABLE,
        Some(Refusal::NotRefundable | Refusal::PaymentRefused | Refusal::NoTicket) => {
            result::AUTHORIZATION_REJECTED
        }
        Some(Refusal::TooMany | Refusal::Unreachable) => result::UNABLE_TO_COMPLY,
        Some(Refusal::NumberUsed) => result::INVALID_AVP_VALUE,
    }
}

/// The AVP that counts a unit.
pub(crate) fn counter(unit: Unit) -> Code {
    match unit {
        Unit::Second => avp::CC_TIME,
        Unit::Octet => avp::CC_TOTAL_OCTETS,
        Unit::Event => avp::CC_SERVICE_SPECIFIC_UNITS,
        Unit::Money => avp::CC_MONEY,
    }
}

/// Repeats the numbers that identify a request, as far as it has them in good order.
pub(super) fn echo_numbers(request: Avps<'_>, codes: [Code; 2], answer: &mut Builder) {
    for code in codes {
        if let Ok(Some(value)) = request.u32(code) {
            answer.u32(code, value);
        }
    }
}

pub(super) fn echo_sub_session(request: Avps<'_>, code: Code, answer: &mut Builder) {
    if let Ok(Some(number)) = request.u64(code) {
        answer.u64(code, number);
    }
}

pub(super) fn echo(request: Avps<'_>, answer: &mut Builder) {
    answer.u32(avp::AUTH_APPLICATION_ID, credit::APPLICATION);
    echo_numbers(request, [avp::CC_REQUEST_TYPE, avp::CC_REQUEST_NUMBER], answer);
    echo_sub_session(request, avp::CC_SUB_SESSION_ID, answer);
}

pub(super) fn write(
    request: Avps<'_>,
    reply: &CreditReply,
    settings: &Settings,
    answer: &mut Builder,
) {
    let currency = settings.currency_of(request);
    for service in &reply.services {
        if reply.multiple {
            answer.group(avp::MULTIPLE_SERVICES_CREDIT_CONTROL, |group| {
                write_service(service, reply, currency, group);
                for &identifier in &service.key.identifiers {
                    group.u32(avp::SERVICE_IDENTIFIER, identifier);
                }
                if let Some(rating_group) = service.key.rating_group {
                    group.u32(avp::RATING_GROUP, rating_group);
                }
                group.u32(avp::RESULT_CODE, result_code(service.refusal));
            });
        } else {
            write_service(service, reply, currency, answer);
        }
    }
    reply.validity_seconds.iter().for_each(|seconds| _ = answer.u32(avp::VALIDITY_TIME, *seconds));
    write_unrated(request, reply, answer);
    if let Some(cost) = reply.cost.filter(|_| {
        request.get(avp::ROAMING).is_none() && settings.partner_currency(request).is_none()
    }) {
        write_money(avp::COST_INFORMATION, cost, currency, answer);
    }
    if let Some(active) = &reply.components {
        answer.group(avp::COMPOSITE, |composite| {
            for service in active {
                composite.bytes(avp::COMPONENT_ACTIVE, service);
            }
        });
    }
    if let Some((provider, route)) = reply.breakout.as_deref() {
        answer.group(avp::TOKEN_CALL, |call| {
            _ = call.bytes(avp::FOREIGN_PROVIDER, provider).bytes(avp::FOREIGN_ROUTE, route)
        });
    }
    if reply.is_low == Some(true) {
        answer.u32(avp::LOW_BALANCE_INDICATION, YES);
    }
    if let Some(enough) = reply.enough_credit {
        answer.u32(avp::CHECK_BALANCE_RESULT, if enough { ENOUGH_CREDIT } else { NO_CREDIT });
    }
    // A partner has no business knowing it.
    if let Some(balance) = reply.balance.filter(|_| request.get(avp::ROAMING).is_none()) {
        write_money(avp::REMAINING_BALANCE, balance, currency, answer);
        if settings.low_balance.is_some_and(|low| balance <= low) {
            answer.u32(avp::LOW_BALANCE_INDICATION, YES);
        }
    }
    let on_failure = match request.u32(avp::CC_REQUEST_TYPE) {
        Ok(Some(credit::INITIAL | credit::UPDATE)) => &[
            (avp::CREDIT_CONTROL_FAILURE_HANDLING, settings.failure_handling),
            (avp::CC_SESSION_FAILOVER, settings.session_failover.map(u32::from)),
        ][..],
        Ok(Some(credit::EVENT)) => {
            &[(avp::DIRECT_DEBITING_FAILURE_HANDLING, settings.debit_failure_handling)]
        }
        _ => &[],
    };
    for (code, value) in on_failure.iter().filter_map(|&(code, value)| Some((code, value?))) {
        answer.u32(code, value);
    }
}

/// What most likely has no price in a request without Multiple-Services-Credit-Control.
const RATING_INPUT: [&[Code]; 8] = [
    &[avp::COMPOSITE],
    &[avp::SERVICE_IDENTIFIER],
    &[avp::SERVICE_INFORMATION, avp::IMS_INFORMATION, avp::CALLED_PARTY_ADDRESS],
    &[avp::SERVICE_INFORMATION, avp::PS_INFORMATION, avp::CALLED_STATION_ID],
    &[avp::SERVICE_INFORMATION, avp::SMS_INFORMATION, avp::RECIPIENT_INFO],
    &[avp::CALLED_STATION_ID],
    &[avp::REQUESTED_SERVICE_UNIT],
    &[avp::USED_SERVICE_UNIT],
];

/// Shows what could not be rated (RFC 8506, section 4.1.3).
fn write_unrated(request: Avps<'_>, reply: &CreditReply, answer: &mut Builder) {
    if !reply.has_unrated() {
        return;
    }
    if reply.is_context_unknown {
        // One that is missing is shown empty (RFC 6733, section 7.5).
        let context = request.get(avp::SERVICE_CONTEXT_ID).map_or(&[][..], |own| own.data);
        answer.group(avp::FAILED_AVP, |failed| _ = failed.bytes(avp::SERVICE_CONTEXT_ID, context));
        return;
    }
    let services = request.each(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).zip(&reply.services);
    let failed = services.enumerate().filter(|(place, (_, own))| {
        own.refusal == Some(Refusal::NoTariff)
            && reply.culprit.is_none_or(|culprit| culprit == *place)
    });
    let mut failed: Vec<_> = failed.map(|(_, (named, _))| named).collect();
    if failed.is_empty() {
        failed.extend(RATING_INPUT.iter().find_map(|path| request.at(path)));
    }
    if failed.is_empty() {
        answer.group(avp::FAILED_AVP, |failed| _ = failed.u32(avp::SERVICE_IDENTIFIER, 0));
    }
    for input in
        failed.into_iter().chain(request.each(avp::SERVICE_PARAMETER_INFO).take(limits::SERVICES))
    {
        answer.group(avp::FAILED_AVP, |failed| _ = failed.copy(input));
    }
}

fn write_money(code: Code, amount: Amount, currency: Currency, to: &mut Builder) {
    credit::money(to, code, currency.convert(amount), currency.number);
}

/// What stands in a Multiple-Services-Credit-Control, or else at the top level.
fn write_service(
    service: &ServiceReply,
    reply: &CreditReply,
    currency: Currency,
    to: &mut Builder,
) {
    if let Some(grant) = service.grant {
        to.group(avp::GRANTED_SERVICE_UNIT, |units| {
            if let Some(change) = grant.tariff_change {
                units.time(avp::TARIFF_TIME_CHANGE, change.seconds());
            }
            match grant.unit {
                Unit::Money => write_money(
                    avp::CC_MONEY,
                    Amount::unbounded(grant.units.0.into()),
                    currency,
                    units,
                ),
                unit => credit::count(units, counter(unit), grant.units.0),
            }
            if let Some((octets, _)) = service.volume {
                units.u64(avp::CC_TOTAL_OCTETS, octets.0);
            }
        });
        service.pool.into_iter().for_each(|pool| write_pool(pool, grant.unit, to));
        if let Some((_, Some(left))) = service.volume.filter(|_| reply.multiple) {
            to.u32(avp::VOLUME_QUOTA_THRESHOLD, left.0.try_into().unwrap_or(u32::MAX));
        }
        if let Some(advice) = service.advice.as_ref().filter(|_| reply.multiple) {
            write_advice(advice, grant.unit, to);
        }
    }
    if let Some(seconds) =
        service.grant.and_then(|grant| grant.validity_seconds).or(service.retry_seconds)
    {
        to.u32(avp::VALIDITY_TIME, seconds);
    }
    if service.final_action.is_some() || service.grant.is_some_and(|grant| grant.last) {
        to.group(avp::FINAL_UNIT_INDICATION, |indication| {
            write_final_action(service.final_action.as_ref(), indication)
        });
    }
    if let Some(debit) = reply.debit.filter(|_| service.refusal.is_none()) {
        to.bytes(avp::REFUND_INFORMATION, debit.to_string());
    }
}

fn write_pool(Pool { id, multiplier }: Pool, unit: Unit, to: &mut Builder) {
    // Values of CC-Unit-Type.
    let kind = match unit {
        Unit::Second => 0,
        Unit::Money => 1,
        Unit::Octet => 2,
        Unit::Event => 5,
    };
    to.group(avp::G_S_U_POOL_REFERENCE, |pool| {
        pool.u32(avp::G_S_U_POOL_IDENTIFIER, id).u32(avp::CC_UNIT_TYPE, kind);
        pool.group(avp::UNIT_VALUE, |value| {
            value.bytes(avp::VALUE_DIGITS, multiplier.to_be_bytes());
            value.bytes(avp::EXPONENT, (-12_i32).to_be_bytes());
        });
    });
}

fn write_advice(advice: &Advice, unit: Unit, to: &mut Builder) {
    let code = match unit {
        Unit::Second => Some(avp::TIME_QUOTA_THRESHOLD),
        Unit::Octet => Some(avp::VOLUME_QUOTA_THRESHOLD),
        Unit::Event => Some(avp::UNIT_QUOTA_THRESHOLD),
        Unit::Money => None,
    };
    if let Some((code, left)) = code.zip(advice.threshold) {
        to.u32(code, left.0.try_into().unwrap_or(u32::MAX));
    }
    if let Some(seconds) = advice.holding_seconds {
        to.u32(avp::QUOTA_HOLDING_TIME, seconds);
    }
    if !advice.triggers.is_empty() {
        to.group(avp::TRIGGER, |group| {
            for &trigger in &advice.triggers {
                group.u32(avp::TRIGGER_TYPE, trigger as u32);
            }
        });
    }
}

fn write_final_action(action: Option<&FinalAction>, to: &mut Builder) {
    to.u32(
        avp::FINAL_UNIT_ACTION,
        action.map_or(TERMINATE, |action| {
            if action.redirect.is_some() { REDIRECT } else { RESTRICT_ACCESS }
        }),
    );
    let Some(action) = action else { return };
    for (code, values) in
        [(avp::RESTRICTION_FILTER_RULE, &action.rules), (avp::FILTER_ID, &action.filters)]
    {
        for value in values {
            to.bytes(code, value);
        }
    }
    if let Some(address) = &action.redirect {
        // An IPv6 address must be in the form of RFC 5952.
        let (kind, address) = match address.parse() {
            Ok(IpAddr::V4(_)) => (IPV4_ADDRESS, address.clone()),
            Ok(IpAddr::V6(address)) => (IPV6_ADDRESS, address.to_string()),
            Err(_) if address.starts_with("sip:") || address.starts_with("sips:") => {
                (SIP_URI, address.clone())
            }
            Err(_) => (URL, address.clone()),
        };
        to.group(avp::REDIRECT_SERVER, |server| {
            server
                .u32(avp::REDIRECT_ADDRESS_TYPE, kind)
                .bytes(avp::REDIRECT_SERVER_ADDRESS, address);
        });
    }
}
