//! The requests by which a use is told online, offline, or both ways.

use std::time::Duration;

use super::catalog::Service;
use super::history::Telling;
use super::network;
use super::seen::MSISDN;
use crate::model::{
    Abilities, CreditRequest, Nas, NasEvent, NasReport, RequestKind, ServiceKey, ServiceRequest,
    SessionId, Time, Unit,
};

fn by_nas(
    (name, called, start): (&str, &str, Time),
    service: Service,
    reports: &[u64],
) -> Vec<CreditRequest> {
    let nas = Nas {
        address: "192.0.2.1".into(),
        name: "".into(),
        user: "ada".into(),
        session: name.into(),
        has_call_id: false,
        framed: None,
    };
    let request = |event, count: usize| {
        let total = service.count(reports[..count].iter().sum());
        let abilities = Abilities { limits: [true; 2], ..Abilities::default() };
        let report = NasReport {
            seconds: Some(total.seconds.0.try_into().unwrap()),
            octets: [total.octets.0 / 3, total.octets.0 - total.octets.0 / 3],
            stamp: Some(start + Duration::from_secs(total.seconds.0)),
            ..NasReport::new(event, &nas, abilities)
        };
        let mut request =
            CreditRequest::of_nas(name.parse().unwrap(), nas.clone(), report, service.key());
        (request.identities, request.conditions.called) =
            (vec![MSISDN.clone()], Some(called.into()));
        request
    };
    let interims = (1..reports.len()).map(|count| request(NasEvent::Interim, count));
    let all =
        [request(NasEvent::Login, 0), request(NasEvent::Start, 0)].into_iter().chain(interims);
    all.chain([request(NasEvent::Stop, reports.len())]).flat_map(|own| [own.clone(), own]).collect()
}

/// `name` is unique, and `reports` are the units of each report.
pub(super) fn requests(
    (name, called, start): (&str, &str, Time),
    service: Service,
    reports: &[u64],
    telling: Telling,
) -> Vec<CreditRequest> {
    let (session, is_timed): (SessionId, _) =
        (name.parse().unwrap(), service.unit() == Unit::Second);
    let request = |number: usize, offline: bool| {
        let kind = match number {
            0 => RequestKind::Initial,
            _ if number == reports.len() => RequestKind::Termination,
            _ => RequestKind::Update,
        };
        let (id, host) = if offline {
            (session.offline(), "cdf.example")
        } else {
            (session.clone(), "ctf.example")
        };
        let mut request = CreditRequest::new(id, number.try_into().unwrap(), kind);
        let total = reports[..number].iter().sum();
        (request.offline, request.origin) = (offline, network::origin(host));
        request.at = Some(start + Duration::from_secs(if is_timed { total } else { 0 }));
        request.identities.push(MSISDN.clone());
        (request.conditions.called, request.conditions.charging_id) =
            (Some(called.into()), Some(name.into()));
        // The records of a call give its length so far. Where it is online too, they need no rating group.
        let cumulative = offline && is_timed;
        let has_group = !cumulative || matches!(telling, Telling::Offline | Telling::OfflineFirst);
        let used = if cumulative { Some(total) } else { reports[..number].last().copied() };
        request.services.push(ServiceRequest {
            key: if has_group { service.key() } else { ServiceKey::default() },
            asked: reports.get(number).filter(|_| !offline).map(|units| service.count(*units)),
            used: used.map(|units| service.count(units)),
            cumulative,
            ..ServiceRequest::default()
        });
        request
    };
    let [online, offline] = [false, true]
        .map(|offline| (0..=reports.len()).map(move |number| request(number, offline)));
    let is_sent = |request: &CreditRequest| {
        telling != Telling::WithoutEnd
            || request.offline
            || request.kind != RequestKind::Termination
    };
    match telling {
        Telling::Totals => by_nas((name, called, start), service, reports),
        Telling::Online => online.collect(),
        Telling::Offline => offline.collect(),
        Telling::OnlineFirst => online.chain(offline).collect(),
        Telling::OfflineFirst => offline.chain(online).collect(),
        Telling::InTurns | Telling::WithoutEnd => {
            online.zip(offline).flat_map(<[_; 2]>::from).filter(is_sent).collect()
        }
    }
}
