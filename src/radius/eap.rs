//! EAP-MD5 (RFC 3748, carried as RFC 3579 says). State has the challenge, signed, so that the server
//! remembers nothing, and any node can take the response.

use super::attribute;
use super::builder::Builder;
use super::packet::{Packet, code};
use super::secret::{Secret, is_equal};

const REQUEST: u8 = 1;
const RESPONSE: u8 = 2;
pub(super) const SUCCESS: u8 = 3;
pub(super) const FAILURE: u8 = 4;
const IDENTITY: u8 = 1;
const MD5_CHALLENGE: u8 = 4;
/// How long a challenge is good for.
const SECONDS: u64 = 120;

pub(super) enum Message {
    Identity,
    Md5 { challenge: Vec<u8>, response: Vec<u8> },
    Unfit(&'static str),
}

/// With its identifier. `now` is in seconds.
pub(super) fn read(request: &Packet, secret: &Secret, now: i64) -> Option<(u8, Message)> {
    request.get(attribute::EAP_MESSAGE)?;
    let all = request.each(attribute::EAP_MESSAGE).collect::<Vec<_>>().concat();
    let challenge = || {
        let (signed, signature) = request.get(attribute::STATE)?.split_last_chunk::<16>()?;
        let (challenge, made) = signed.split_last_chunk()?;
        let is_good = is_equal(signature, &secret.mac(&[signed]))
            && now.abs_diff(i64::from_be_bytes(*made)) <= SECONDS;
        is_good.then(|| challenge.to_vec())
    };
    let message = match all[..] {
        [RESPONSE, _, _, _, IDENTITY, ..] => Message::Identity,
        [RESPONSE, _, _, _, MD5_CHALLENGE, 16, ref rest @ ..] if rest.len() >= 16 => {
            match challenge() {
                Some(challenge) => Message::Md5 { challenge, response: rest[..16].into() },
                None => Message::Unfit("The EAP challenge is unknown or too old."),
            }
        }
        _ => Message::Unfit("Of the EAP methods, this server has only MD5."),
    };
    Some((all.get(1).copied().unwrap_or(0), message))
}

pub(super) fn challenge(id: u8, secret: &Secret, now: i64) -> Option<Builder> {
    let (mut challenge, mut answer) = ([0; 16], Builder::new(code::ACCESS_CHALLENGE));
    getrandom::fill(&mut challenge).ok()?;
    let state = [&challenge[..], &now.to_be_bytes()].concat();
    answer
        .add(
            attribute::EAP_MESSAGE,
            [&[REQUEST, id.wrapping_add(1), 0, 22, MD5_CHALLENGE, 16], &challenge[..]].concat(),
        )
        .add(attribute::STATE, [&state[..], &secret.mac(&[&state])].concat());
    Some(answer)
}
