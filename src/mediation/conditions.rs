//! Where in a request the things are said by which a service is chosen.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::PoisonError;

use super::Settings;
use crate::diameter::{Avp, Avps, Fault, Selector, avp, result};
use crate::model::{Access, Conditions, Direction, Text, Units, limits};

/// Values of Address-Type.
const E_MAIL: u32 = 0;
const NUMBERS: [u32; 3] = [1, 4, 5];
const IMSI: u32 = 7;

/// Each access with its number in 3GPP-RAT-Type, its number in RAT-Type, and how its name starts
/// in a P-Access-Network-Info header.
const ACCESSES: [(Access, &[u8], &[u32], &str); 7] = [
    (Access::Geran, &[2], &[1001], "3GPP-GERAN"),
    (Access::Utran, &[1, 5], &[1000, 1003], "3GPP-UTRAN"),
    (Access::Eutran, &[6], &[1004], "3GPP-E-UTRAN"),
    (Access::NbIot, &[8], &[1005], "3GPP-NB-IOT"),
    (Access::LteM, &[9], &[1007], "3GPP-LTE-M"),
    (Access::Nr, &[10, 51], &[1006], "3GPP-NR"),
    (Access::Wlan, &[3], &[0], "IEEE-802.11"),
];

/// The members of IMS-Information. Some clients have them at the top.
pub(super) fn ims(top: Avps<'_>) -> Avps<'_> {
    top.at(&[avp::SERVICE_INFORMATION, avp::IMS_INFORMATION]).map_or(top, Avp::group)
}

pub(super) fn read(top: Avps<'_>, settings: &Settings) -> Result<Conditions, Fault> {
    let information = top.get(avp::SERVICE_INFORMATION).map(Avp::group).unwrap_or_default();
    let packet = information.get(avp::PS_INFORMATION).map(Avp::group).unwrap_or_default();
    let ims = ims(top);
    // Some gateways put PS-Information's members at the top.
    let of_packets = |code| packet.get(code).or_else(|| top.get(code));
    let mut recipients = recipients(information, settings)?;
    let number = |called| bounded(called, settings.numbering.international(called.text()?));
    let first = (!recipients.is_empty()).then(|| recipients.remove(0));
    let called = match ims.get(avp::CALLED_PARTY_ADDRESS) {
        None if first.is_some() => first,
        party => party.or_else(|| of_packets(avp::CALLED_STATION_ID)).map(number).transpose()?,
    };
    let header = ims.get(avp::ACCESS_NETWORK_INFORMATION).and_then(|header| header.text().ok());
    let cell = of_packets(avp::TGPP_USER_LOCATION_INFO).and_then(|location| cell(location.data));
    let network =
        of_packets(avp::TGPP_SGSN_MCC_MNC).or(ims.get(avp::IMS_VISITED_NETWORK_IDENTIFIER));
    let named_cell =
        (ims.get(avp::ACCESS_NETWORK_INFORMATION).zip(header.and_then(cell_in_header)))
            .map(|(avp, cell)| bounded(avp, cell))
            .transpose()?;
    let charging_id =
        match (ims.get(avp::IMS_CHARGING_IDENTIFIER), of_packets(avp::TGPP_CHARGING_ID)) {
            (Some(id), _) => Some(bounded(id, id.text()?.to_owned())?),
            (_, id) => id.map(|id| bounded(id, hex::encode(id.data))).transpose()?,
        };
    let trunks = ims.get(avp::TRUNK_GROUP_ID).map(Avp::group).unwrap_or_default();
    let trunk =
        trunks.get(avp::OUTGOING_TRUNK_GROUP_ID).or(trunks.get(avp::INCOMING_TRUNK_GROUP_ID));
    Ok(Conditions {
        trunk_group: trunk.map(|own| bounded(own, Box::from(own.text()?))).transpose()?,
        composite: None,
        ticket: None,
        partner: None,
        service: None,
        recipients: (!recipients.is_empty()).then_some(recipients),
        charging_id: charging_id.filter(|id| !id.is_empty()),
        avps: selected(settings, |selector| settings.dictionary.select(top, selector))?,
        context: top
            .get(avp::SERVICE_CONTEXT_ID)
            .map(|context| bounded(context, context.text()?.into()))
            .transpose()?,
        called,
        calling: (ims.each(avp::CALLING_PARTY_ADDRESS).take(limits::IDENTITIES))
            .filter_map(|party| Some(settings.numbering.international(party.text().ok()?)))
            .find(|number| is_phone_number(number)),
        qos_class: qos_class(packet)?.or(qos_class(top)?),
        access: access(of_packets(avp::TGPP_RAT_TYPE), of_packets(avp::RAT_TYPE), header),
        visited_network: (network
            .map(|network| bounded(network, network.text()?.trim_matches('"').to_owned()))
            .transpose()?)
        .or_else(|| cell.as_ref().map(|(network, _)| network.clone())),
        location: cell.map(|(network, place)| format!("{network}-{place}")).or(named_cell),
        direction: ims.u32(avp::ROLE_OF_NODE)?.and_then(|role| {
            [Direction::Originating, Direction::Terminating, Direction::Forwarding]
                .get(role as usize)
                .copied()
        }),
    })
}

/// An extension's few digits say nothing of where a call comes from.
pub(super) fn is_phone_number(text: &str) -> bool {
    (7..=15).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// What a Multiple-Services-Credit-Control or a container says of its service alone.
pub(super) fn own(service: Avp<'_>, settings: &Settings) -> Result<Option<Box<Conditions>>, Fault> {
    let members = service.group();
    let (qos_class, access, avps) = (
        qos_class(members)?,
        access(members.get(avp::TGPP_RAT_TYPE), members.get(avp::RAT_TYPE), None),
        selected(settings, |selector| settings.dictionary.select_own(service, selector))?,
    );
    Ok((qos_class.is_some() || access.is_some() || !avps.is_empty())
        .then(|| Conditions { qos_class, access, avps, ..Conditions::default() }.into()))
}

/// The values of those AVPs that the catalog matches on.
fn selected<'a>(
    settings: &Settings,
    select: impl Fn(&Selector) -> Option<Avp<'a>>,
) -> Result<BTreeMap<String, String>, Fault> {
    let mut avps = BTreeMap::new();
    for (name, selector) in &*settings.selectors.read().unwrap_or_else(PoisonError::into_inner) {
        if let Some(avp) = select(selector) {
            avps.insert(name.clone(), bounded(avp, settings.dictionary.value(avp))?);
        }
    }
    Ok(avps)
}

fn qos_class(avps: Avps<'_>) -> Result<Option<u32>, Fault> {
    avps.at(&[avp::QOS_INFORMATION, avp::QOS_CLASS_IDENTIFIER]).map(Avp::u32).transpose()
}

fn address_type(address: Avp<'_>) -> Option<u32> {
    address.group().get(avp::ADDRESS_TYPE)?.u32().ok()
}

/// Those of a message.
fn recipients(information: Avps<'_>, settings: &Settings) -> Result<Vec<Text>, Fault> {
    let has_data = |address: &Avp<'_>| address.group().get(avp::ADDRESS_DATA).is_some();
    // A short message's recipient may have several addresses, of which a number has the price.
    let short = (information.each(avp::SMS_INFORMATION))
        .flat_map(|sms| sms.group().each(avp::RECIPIENT_INFO))
        .filter_map(|one| {
            (one.group().each(avp::RECIPIENT_ADDRESS).filter(has_data))
                .min_by_key(|own| address_type(*own).is_some_and(|kind| !NUMBERS.contains(&kind)))
        });
    let multimedia = (information.each(avp::MMS_INFORMATION))
        .flat_map(|mms| mms.group().each(avp::RECIPIENT_ADDRESS));
    let mut all = Vec::new();
    for address in short.chain(multimedia) {
        let Some(data) = address.group().get(avp::ADDRESS_DATA) else { continue };
        if all.len() == limits::RECIPIENTS {
            let cause = format!("there are more than {} recipients", limits::RECIPIENTS);
            return Err(Fault::about(result::AVP_OCCURS_TOO_MANY_TIMES, data, &cause));
        }
        let text = data.text()?;
        // The digits of these are no phone number, and must fit no deck.
        let name = match address_type(address) {
            Some(IMSI) => Text::from_iter(["imsi:", text]),
            Some(E_MAIL) if text.contains('@') => Text::from(text),
            _ => settings.numbering.international(text),
        };
        all.push(bounded(data, name)?);
    }
    Ok(all)
}

/// For all recipients together. A request for one part of a long message names all its parts too.
pub(super) fn messages_sent(
    top: Avps<'_>,
    conditions: &Conditions,
) -> Result<Option<Units>, Fault> {
    let message = top.at(&[avp::SERVICE_INFORMATION, avp::SMS_INFORMATION]).map(Avp::group);
    let message = message.filter(|message| message.get(avp::SM_SEQUENCE_NUMBER).is_none());
    let count = message.unwrap_or_default().u32(avp::NUMBER_OF_MESSAGES_SENT)?;
    Ok(count.map(|count| Units(count.into()).times(conditions.recipient_count())))
}

fn bounded<T: Deref<Target = str>>(avp: Avp<'_>, text: T) -> Result<T, Fault> {
    if text.len() > limits::TEXT_BYTES {
        return Err(Fault::invalid(avp, &format!("it has more than {} bytes", limits::TEXT_BYTES)));
    }
    Ok(text)
}

fn access(octet: Option<Avp<'_>>, number: Option<Avp<'_>>, header: Option<&str>) -> Option<Access> {
    let known = match (
        octet.and_then(|octet| octet.data.last()),
        number.and_then(|number| number.u32().ok()),
        header,
    ) {
        (Some(octet), ..) => ACCESSES.iter().find(|access| access.1.contains(octet)),
        (_, Some(number), _) => ACCESSES.iter().find(|access| access.2.contains(&number)),
        (.., header) => {
            let header = header?.trim().to_ascii_uppercase();
            ACCESSES.iter().find(|access| header.starts_with(access.3))
        }
    };
    Some(known.map_or(Access::Other, |access| access.0))
}

/// The network in 3GPP-User-Location-Info (TS 29.061), and its area and cell in hexadecimal.
fn cell(location: &[u8]) -> Option<(String, String)> {
    let (&[kind, a, b, c], rest) = location.split_first_chunk()?;
    let digits = [a & 15, a >> 4, b & 15, c & 15, c >> 4, b >> 4];
    let network =
        digits.into_iter().filter_map(|digit| char::from_digit(digit.into(), 10)).collect();
    // The bytes of the area, those to skip (the network again), and those of the cell.
    let (area, skipped, cell) = match kind {
        0..=2 => (2, 0, 2),
        128 => (2, 0, 0),
        129 => (0, 0, 4),
        130 => (2, 3, 4),
        135 => (0, 0, 5),
        136 => (3, 0, 0),
        137 => (3, 3, 5),
        _ => (0, 0, 0),
    };
    Some((
        network,
        format!(
            "{}-{}",
            hex::encode(rest.get(..area)?),
            hex::encode(rest.get(area + skipped..area + skipped + cell)?)
        ),
    ))
}

/// The cell that a P-Access-Network-Info header names, as it writes it.
fn cell_in_header(header: &str) -> Option<String> {
    let mut parameters = header.split(';').filter_map(|parameter| parameter.split_once('='));
    let (_, cell) = parameters.find(|(name, _)| {
        ["utran-cell-id-3gpp", "cgi-3gpp"]
            .iter()
            .any(|known| name.trim().eq_ignore_ascii_case(known))
    })?;
    Some(cell.trim().trim_matches('"').to_owned())
}
