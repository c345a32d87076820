//! Reading an Access-Request or an Accounting-Request as a credit request.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::PoisonError;

use xxhash_rust::xxh3::xxh3_128;

use super::client::Client;
use crate::mediation::Settings;
use crate::mediation::conditions::is_phone_number;
use crate::mediation::timestamps::EARLIEST_SECONDS;
use crate::model::{
    Access, Conditions, CreditRequest, Identity, IdentityKind, Nas, NasEvent, NasReport, Numbering,
    ServiceKey, SessionId, Text, Time,
};
use crate::radius::Packet;
use crate::radius::attribute::{self, Code};

/// What the ids of RADIUS sessions begin with. That of a login is its Class too.
const PREFIX: &str = "radius;";
/// The NAS-Port-Type of IEEE 802.11.
const WIRELESS: u32 = 19;

fn text(packet: &Packet, code: Code) -> Text {
    packet.text(code).map(|own| Text::from(&*own)).unwrap_or_default()
}

/// Those that a User-Name may be, in the order in which they are tried.
pub(in crate::mediation) fn identities(name: &str, numbering: &Numbering) -> Vec<Identity> {
    let is_number = name.trim_start_matches('+').bytes().all(|byte| byte.is_ascii_digit());
    let number = |text: &str| Identity::new(IdentityKind::E164, text).ok();
    let mut all = Vec::from_iter(Identity::new(IdentityKind::Nai, name));
    all.extend(
        is_number
            .then(|| [number(name), number(&numbering.international(name))])
            .into_iter()
            .flatten()
            .flatten(),
    );
    all.extend(Identity::new(IdentityKind::Private, name));
    all.extend(name.contains('@').then(|| Identity::new(IdentityKind::Sip, name).ok()).flatten());
    all.dedup();
    all
}

pub(super) fn nas(packet: &Packet, address: IpAddr, client: &Client) -> Nas {
    let own =
        packet.get(attribute::NAS_IP_ADDRESS).or_else(|| packet.get(attribute::NAS_IPV6_ADDRESS));
    let own = own.and_then(|own| {
        let v4 = <[u8; 4]>::try_from(own).map(|own| IpAddr::from(Ipv4Addr::from(own)));
        v4.or_else(|_| <[u8; 16]>::try_from(own).map(|own| Ipv6Addr::from(own).into())).ok()
    });
    let identifier = text(packet, attribute::NAS_IDENTIFIER);
    Nas {
        address: address.to_string().into(),
        name: match own.filter(|own| *own != address) {
            Some(own) => format!("{identifier} {own}").trim_start().into(),
            None => identifier,
        },
        user: text(packet, attribute::USER_NAME),
        session: text(packet, attribute::ACCT_SESSION_ID),
        has_call_id: client.has_call_ids,
        framed: packet.get(attribute::FRAMED_IP_ADDRESS).and_then(|own| own.try_into().ok()),
    }
}

fn conditions(packet: &Packet, client: &Client, settings: &Settings) -> Conditions {
    let station = |code| {
        let own = packet.text(code).filter(|own| !own.is_empty())?;
        // Elsewhere it may be a MAC address, with dashes as a number has them.
        Some(if client.has_calls || !own.contains(['-', '.']) {
            settings.numbering.international(&own)
        } else {
            Text::from(&*own)
        })
    };
    let selectors = settings.radius_selectors.read().unwrap_or_else(PoisonError::into_inner);
    Conditions {
        context: Some(client.context.clone()),
        called: station(attribute::CALLED_STATION_ID),
        calling: station(attribute::CALLING_STATION_ID).filter(|own| is_phone_number(own)),
        access: (packet.number(attribute::NAS_PORT_TYPE) == Ok(Some(WIRELESS)))
            .then_some(Access::Wlan),
        avps: selectors
            .iter()
            .filter_map(|(name, own)| Some((name.clone(), own.show(packet.get(own.code)?))))
            .collect(),
        ..Conditions::default()
    }
}

fn begin(
    packet: &Packet,
    (session, nas, mut report): (SessionId, Nas, NasReport),
    client: &Client,
    settings: &Settings,
) -> Result<CreditRequest, &'static str> {
    let stamp = packet.number(attribute::EVENT_TIMESTAMP)?.map(i64::from);
    report.stamp = stamp
        .filter(|own| client.has_timestamps && *own >= EARLIEST_SECONDS)
        .map(Time::from_seconds);
    let (identities, key) = (
        identities(&nas.user, &settings.numbering),
        ServiceKey { rating_group: client.rating_group, ..ServiceKey::default() },
    );
    Ok(CreditRequest {
        identities,
        conditions: conditions(packet, client, settings),
        ..CreditRequest::of_nas(session, nas, report, key)
    })
}

/// The same packet always has the same session, so one that is sent again is a duplicate.
pub(super) fn login(
    packet: &Packet,
    nas: Nas,
    client: &Client,
    settings: &Settings,
) -> Result<CreditRequest, &'static str> {
    let digest = xxh3_128(&[nas.address.as_bytes(), packet.bytes()].concat());
    let (session, report) = (
        SessionId::stored(&format!("{PREFIX}{:024x}", digest >> 32)),
        NasReport::new(NasEvent::Login, &nas, client.abilities()),
    );
    begin(packet, (session, nas, report), client, settings)
}

pub(super) fn accounting(
    packet: &Packet,
    (event, nas): (NasEvent, Nas),
    client: &Client,
    settings: &Settings,
) -> Result<CreditRequest, &'static str> {
    if nas.session.is_empty() {
        return Err("it has no Acct-Session-Id");
    }
    let mut report = NasReport::new(event, &nas, client.abilities());
    let sides = [
        (attribute::ACCT_INPUT_OCTETS, attribute::ACCT_INPUT_GIGAWORDS),
        (attribute::ACCT_OUTPUT_OCTETS, attribute::ACCT_OUTPUT_GIGAWORDS),
    ];
    for (total, (low, high)) in report.octets.iter_mut().zip(sides) {
        let high = packet.number(high)?;
        *total = u64::from(high.unwrap_or(0)) << 32 | u64::from(packet.number(low)?.unwrap_or(0));
        report.has_gigawords |= high.is_some();
    }
    report.seconds = packet.number(attribute::ACCT_SESSION_TIME)?;
    report.delay = packet.number(attribute::ACCT_DELAY_TIME)?.unwrap_or(0);
    let classes = packet.each(attribute::CLASS).filter(|own| own.starts_with(PREFIX.as_bytes()));
    report.login = classes
        .last()
        .and_then(|own| str::from_utf8(own).ok()?.trim_end_matches('\0').parse().ok());
    let session = Text::from_iter([PREFIX, &nas.session])
        .parse()
        .unwrap_or_else(|_| SessionId::stored(PREFIX));
    let mut request = begin(packet, (session, nas, report), client, settings)?;
    // A packet gateway may charge the same bearer by Gy.
    request.conditions.charging_id = packet.get(attribute::TGPP_CHARGING_ID).map(hex::encode);
    Ok(request)
}
