//! Reading what a Credit-Control-Request asks and reports for each of its services.

use super::{Settings, conditions};
use crate::diameter::avp::{self, Code};
use crate::diameter::{Avp, Avps, Fault, credit, result};
use crate::model::{
    Action, CreditRequest, Currency, Quantities, RequestKind, ServiceKey, ServiceRequest, Unit,
    Units, limits,
};

const UNIT_AFTER_TARIFF_CHANGE: u32 = 1;
/// Values of Reporting-Reason.
const QUOTA_HOLDING_TIME: u32 = 1;
const FINAL: u32 = 2;

const COUNTERS: [Code; 6] = [
    avp::CC_TIME,
    avp::CC_TOTAL_OCTETS,
    avp::CC_INPUT_OCTETS,
    avp::CC_OUTPUT_OCTETS,
    avp::CC_SERVICE_SPECIFIC_UNITS,
    avp::CC_MONEY,
];

/// Also says whether the request keeps its services apart.
pub(super) fn read(
    top: Avps<'_>,
    request: &CreditRequest,
    adds_services: bool,
    settings: &Settings,
) -> Result<(Vec<ServiceRequest>, bool), Fault> {
    let (kind, is_event) = (request.kind, matches!(request.kind, RequestKind::Event(_)));
    let is_whole = is_event || top.get(avp::ROAMING).is_some();
    let reader = Reader { currency: settings.currency_of(top), kind, is_whole };
    let mut services =
        top.at_most(avp::MULTIPLE_SERVICES_CREDIT_CONTROL, limits::SERVICES, |group| {
            Ok(ServiceRequest {
                own: conditions::own(group, settings)?,
                ..reader.service(group.group())?
            })
        })?;
    let single = reader.service(top)?;
    let has_units = single.asked.is_some() || single.used.is_some();
    let multiple = !services.is_empty() || (!has_units && adds_services);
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
        && (is_event || (kind == RequestKind::Initial && only.asked.is_some()))
        && only.size().is_empty()
        && let Some(events) = conditions::messages_sent(top, &request.conditions)?
    {
        only.asked = Some(Quantities { events, ..Quantities::default() });
    }
    if let RequestKind::Event(action) = kind {
        size_events(top, action, &mut services)?;
    }
    Ok((services, multiple))
}

/// Has the name and the units at the top of a request count where its services have none.
fn add_top(
    top: Avps<'_>,
    single: ServiceRequest,
    services: &mut Vec<ServiceRequest>,
    is_event: bool,
) -> Result<(), Fault> {
    if let [only] = services.as_mut_slice()
        && only.key == ServiceKey::default()
    {
        only.key.clone_from(&single.key);
    }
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
            only.is_unrated |= single.is_unrated;
        }
        if !has_reports {
            (only.used, only.used_after_change) = (single.used, single.used_after_change);
            only.is_unrated |= single.is_unrated;
        }
    } else if !has_reports && single.used.is_some_and(|used| !used.is_empty()) {
        services.push(ServiceRequest { asked: None, ..single });
    }
    Ok(())
}

/// Leaves each service of an immediate event with one size, or with none if it names none.
fn size_events(
    top: Avps<'_>,
    action: Action,
    services: &mut [ServiceRequest],
) -> Result<(), Fault> {
    let places = top.each(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).map(Avp::group).chain([top]);
    for (service, own) in services.iter_mut().zip(places) {
        let size = service.size();
        // A client that names money has priced the units beside it (RFC 8506, section 6.3).
        if !size.money.is_zero() && action != Action::PriceEnquiry {
            service.asked = Some(Quantities::only(Unit::Money, size.money));
        }
        // Nothing must not pass for no amount, which is a whole quota or a whole debit.
        if size.is_empty()
            && matches!(action, Action::Debit | Action::Refund)
            && let Some(zero) = counted(own).or_else(|| counted(top))
        {
            return Err(Fault::about(result::RATING_FAILED, zero, "its amount is 0"));
        }
    }
    Ok(())
}

/// The first Requested- or Used-Service-Unit that has a counter.
fn counted(avps: Avps<'_>) -> Option<Avp<'_>> {
    (avps.each(avp::REQUESTED_SERVICE_UNIT).chain(avps.each(avp::USED_SERVICE_UNIT)))
        .find(|units| COUNTERS.iter().any(|code| units.group().get(*code).is_some()))
}

fn reason(avps: Avps<'_>) -> Result<Option<u32>, Fault> {
    let of_usage = || avps.at(&[avp::USED_SERVICE_UNIT, avp::REPORTING_REASON]);
    avps.get(avp::REPORTING_REASON).or_else(of_usage).map(Avp::u32).transpose()
}

fn is_giving_back(reason: Option<u32>) -> bool {
    matches!(reason, Some(QUOTA_HOLDING_TIME | FINAL))
}

struct Reader {
    currency: Currency,
    kind: RequestKind,
    /// Money that cannot be rated fails the whole request, and not only its service.
    is_whole: bool,
}

impl Reader {
    /// Reads the members of a Multiple-Services-Credit-Control, or the same AVPs at the top level.
    fn service(&self, avps: Avps<'_>) -> Result<ServiceRequest, Fault> {
        let identifiers = avps.at_most(avp::SERVICE_IDENTIFIER, limits::SERVICES, Avp::u32)?;
        let (mut used, mut used_after_change, mut is_unrated) =
            (None, Quantities::default(), false);
        for report in avps.each(avp::USED_SERVICE_UNIT) {
            let units = self.quantities(report, &mut is_unrated)?;
            used = Some(used.unwrap_or_default() + units);
            if report.group().u32(avp::TARIFF_CHANGE_USAGE)? == Some(UNIT_AFTER_TARIFF_CHANGE) {
                used_after_change = used_after_change + units;
            }
        }
        // A client that gives its grant back need not add a report of nothing.
        let reason = reason(avps)?;
        let used = used.or(is_giving_back(reason).then(Quantities::default));
        let asked = match avps.get(avp::REQUESTED_SERVICE_UNIT).filter(|_| reason != Some(FINAL)) {
            Some(_) if self.kind == RequestKind::Termination => Some(Quantities::default()),
            asked => asked.map(|asked| self.quantities(asked, &mut is_unrated)).transpose()?,
        };
        Ok(ServiceRequest {
            key: ServiceKey { rating_group: avps.u32(avp::RATING_GROUP)?, identifiers },
            asked,
            used,
            used_after_change,
            is_unrated,
            is_final: reason == Some(FINAL),
            ..ServiceRequest::default()
        })
    }

    fn quantities(&self, units: Avp<'_>, is_unrated: &mut bool) -> Result<Quantities, Fault> {
        let avps = units.group();
        let count = |code| avps.u64(code).map(|count| Units(count.unwrap_or(0)));
        let total = count(avp::CC_TOTAL_OCTETS)?;
        let counted = Quantities {
            seconds: Units(avps.u32(avp::CC_TIME)?.unwrap_or(0).into()),
            octets: if total.is_zero() {
                count(avp::CC_INPUT_OCTETS)? + count(avp::CC_OUTPUT_OCTETS)?
            } else {
                total
            },
            events: count(avp::CC_SERVICE_SPECIFIC_UNITS)?,
            money: Units::ZERO,
        };
        let Some(amount) = avps.get(avp::CC_MONEY) else { return Ok(counted) };
        // Asking for no money must not pass for naming no amount.
        let may_be_zero = !units.is(avp::REQUESTED_SERVICE_UNIT) || !counted.is_empty();
        match self.money(amount)?.filter(|money| may_be_zero || !money.is_zero()) {
            Some(money) => Ok(Quantities { money, ..counted }),
            None if self.is_whole => Err(Fault::about(
                result::RATING_FAILED,
                amount,
                "it is in another currency, not above 0, or too large",
            )),
            None => {
                *is_unrated = true;
                Ok(counted)
            }
        }
    }

    /// CC-Money, in millionths of a VU.
    fn money(&self, amount: Avp<'_>) -> Result<Option<Units>, Fault> {
        let (digits, exponent, named) = credit::read_money(amount)?;
        let amount = self.currency.to_units(digits, exponent, named);
        Ok(amount.and_then(|amount| amount.millionths().try_into().ok()).map(Units))
    }
}
