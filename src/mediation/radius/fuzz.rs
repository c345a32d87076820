//! All that reads a RADIUS packet or a dictionary, for the fuzzer.

use super::client::{Client, Templates};
use super::request;
use crate::mediation::Settings;
use crate::model::{CreditRequest, NasEvent};
use crate::radius::{Builder, Dictionary, Packet, Proof, Secret, code};

pub(in crate::mediation) fn fuzz(bytes: &[u8], settings: &Settings) -> Option<CreditRequest> {
    let _ = Dictionary::default().extend("".as_ref(), &|path| match path.as_os_str().is_empty() {
        true => Ok(String::from_utf8_lossy(bytes).into()),
        false => Err("is missing".into()),
    });
    // The fuzzer seldom gets the length right.
    let whole = [bytes.get(..2)?, &bytes.len().to_be_bytes()[6..], bytes.get(4..)?].concat();
    let packet = Packet::parse(bytes).or_else(|_| Packet::parse(&whole)).ok()?;
    let client = Client {
        from: Default::default(),
        secret: Secret::new("secret"),
        must_sign: false,
        has_passwords: true,
        has_calls: bytes[1] & 4 == 0,
        has_call_ids: false,
        cuts_silently: false,
        has_timestamps: true,
        context: Default::default(),
        rating_group: None,
        interim_seconds: 60,
        disconnect_port: None,
        session_names: Vec::new(),
        accept: Templates::default(),
        reject: Templates::default(),
        coa: Templates::default(),
        charge_only: Templates(vec![(
            settings.radius.find("h323-call-type")?.clone(),
            "VoIP".into(),
        )]),
        filters: Default::default(),
    };
    let (mut proof, mut answer) =
        (Proof::of(&packet, &client.secret, 0), Builder::new(code::ACCESS_ACCEPT));
    let _ = (
        settings.radius.describe(&packet),
        client.secret.fits_request(&packet),
        proof.check(b"pw"),
        client.charges(&packet),
    );
    proof.accept(&mut answer, &packet, &client.secret);
    proof.reject(&mut answer, "no");
    let _ = answer.answer(&packet, &client.secret);
    let nas = request::nas(&packet, [127, 0, 0, 1].into(), &client);
    let event = [NasEvent::Start, NasEvent::Interim, NasEvent::Stop, NasEvent::Failed]
        [usize::from(bytes[1] % 4)];
    match packet.code() {
        code::ACCESS_REQUEST => request::login(&packet, nas, &client, settings).ok(),
        _ => request::accounting(&packet, (event, nas), &client, settings).ok(),
    }
}
