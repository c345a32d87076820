//! The requests by which a use is told online, offline, or both ways.

use std::time::Duration;

use super::catalog::Service;
use super::history::Telling;
use super::network;
use super::seen::MSISDN;
use crate::model::{CreditRequest, RequestKind, ServiceKey, ServiceRequest, SessionId, Time, Unit};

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
        Telling::Online => online.collect(),
        Telling::Offline => offline.collect(),
        Telling::OnlineFirst => online.chain(offline).collect(),
        Telling::OfflineFirst => offline.chain(online).collect(),
        Telling::InTurns | Telling::WithoutEnd => {
            online.zip(offline).flat_map(<[_; 2]>::from).filter(is_sent).collect()
        }
    }
}
