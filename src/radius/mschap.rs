//! MS-CHAPv2 (RFC 2759), and the MPPE keys that follow from it (RFC 3079).

use aws_lc_rs::digest;
use des::Des;
use des::cipher::{BlockCipherEncrypt, KeyInit};
use md4::{Digest, Md4};

use super::secret::is_equal;

const SIGNING: &[u8] = b"Magic server to client signing constant";
const PADDING: &[u8] = b"Pad to make it do more than one iteration";
const MASTER: &[u8] = b"This is the MPPE Master Key";
const SERVER_SENDS: &[u8] =
    b"On the client side, this is the receive key; on the server side, it is the send key.";
const SERVER_RECEIVES: &[u8] =
    b"On the client side, this is the send key; on the server side, it is the receive key.";

pub(crate) struct Exchange {
    /// From both sides' challenges and the user's name.
    challenge: [u8; 8],
    response: [u8; 24],
}

/// What the server proves and derives once a password fits.
pub(super) struct Success {
    pub(super) message: String,
    pub(super) send_key: [u8; 16],
    pub(super) receive_key: [u8; 16],
}

/// The first `N` bytes.
fn sha1<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let digest = digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, &parts.concat());
    std::array::from_fn(|place| digest.as_ref()[place])
}

/// Each byte of a DES key has seven bits that count.
fn encrypt(key: &[u8], block: [u8; 8]) -> [u8; 8] {
    let bits = key.iter().fold(0_u64, |all, byte| all << 8 | u64::from(*byte));
    let key: [u8; 8] =
        std::array::from_fn(|place| (bits >> (49 - 7 * place) << 1).to_le_bytes()[0]);
    let mut block = block.into();
    Des::new(&key.into()).encrypt_block(&mut block);
    block.into()
}

impl Exchange {
    pub(super) fn new(own: &[u8], peers: &[u8], user: &[u8], response: [u8; 24]) -> Self {
        let without_domain = user.splitn(2, |byte| *byte == b'\\').last().unwrap_or(user);
        Self { challenge: sha1(&[peers, own, without_domain]), response }
    }

    pub(super) fn check(&self, password: &[u8]) -> Option<Success> {
        let wide: Vec<u8> =
            String::from_utf8_lossy(password).encode_utf16().flat_map(u16::to_le_bytes).collect();
        let hash = Md4::digest(wide);
        let keys = [&hash[..], &[0; 5]].concat();
        let expected: Vec<u8> =
            keys.chunks(7).flat_map(|key| encrypt(key, self.challenge)).collect();
        is_equal(&expected, &self.response).then(|| {
            let twice = Md4::digest(hash);
            let signed: [u8; 20] = sha1(&[&twice, &self.response, SIGNING]);
            let master: [u8; 16] = sha1(&[&twice, &self.response, MASTER]);
            let key = |side| sha1(&[&master, &[0; 40], side, &[0xf2; 40]]);
            Success {
                message: format!(
                    "S={}",
                    hex::encode_upper(sha1::<20>(&[&signed, &self.challenge, PADDING]))
                ),
                send_key: key(SERVER_SENDS),
                receive_key: key(SERVER_RECEIVES),
            }
        })
    }
}
