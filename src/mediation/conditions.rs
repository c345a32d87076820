//! Where in a request the things are said by which a service is chosen.

use crate::diameter::avp::{self, Code};
use crate::diameter::{Avp, Avps, Fault};
use crate::model::{Conditions, limits, uri_number};

/// The places of the called party, best first.
const CALLED: [&[Code]; 5] = [
    &[avp::SERVICE_INFORMATION, avp::IMS_INFORMATION, avp::CALLED_PARTY_ADDRESS],
    &[
        avp::SERVICE_INFORMATION,
        avp::SMS_INFORMATION,
        avp::RECIPIENT_INFO,
        avp::RECIPIENT_ADDRESS,
        avp::ADDRESS_DATA,
    ],
    &[avp::SERVICE_INFORMATION, avp::MMS_INFORMATION, avp::RECIPIENT_ADDRESS, avp::ADDRESS_DATA],
    &[avp::SERVICE_INFORMATION, avp::PS_INFORMATION, avp::CALLED_STATION_ID],
    &[avp::CALLED_STATION_ID],
];

pub(super) fn read(top: Avps<'_>) -> Result<Conditions, Fault> {
    let called = CALLED.iter().find_map(|path| top.at(path));
    Ok(Conditions {
        context: top
            .get(avp::SERVICE_CONTEXT_ID)
            .map(|context| bounded(context, context.text()?))
            .transpose()?,
        called: called
            .map(|called| bounded(called, uri_number(called.text()?).trim_start_matches('+')))
            .transpose()?,
    })
}

fn bounded(avp: Avp<'_>, text: &str) -> Result<String, Fault> {
    if text.len() > limits::TEXT_BYTES {
        return Err(Fault::invalid(avp, &format!("it has more than {} bytes", limits::TEXT_BYTES)));
    }
    Ok(text.to_owned())
}
