//! Passwords as they are stored. CHAP and MS-CHAPv2 need the password itself, so it is encrypted under a
//! key that no store or backup has. Where PAP is enough, it is hashed first.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicBool, Ordering};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::{hmac, pbkdf2};

use crate::model::{AccountId, Invalid, Password};
use crate::radius::Proof;

/// What the encrypted bytes begin with.
const PLAIN: u8 = 0;
const HASHED: u8 = 1;
/// Part of the stored format.
const ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).unwrap();

pub(crate) struct Vault {
    /// The first encrypts, and all are tried.
    keys: Vec<LessSafeKey>,
    hashes: bool,
    /// A password has been found that none of the keys opens.
    lacks_key: AtomicBool,
}

impl Vault {
    pub(crate) fn new<'a>(secrets: impl Iterator<Item = &'a str>, hashes: bool) -> Self {
        let key = |secret: &str| {
            let key = hmac::sign(
                &hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
                b"tariffa passwords",
            );
            LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.as_ref()).expect("it has 32 bytes"))
        };
        Self { keys: secrets.map(key).collect(), hashes, lacks_key: false.into() }
    }

    pub(crate) fn lacks_key(&self) -> bool {
        self.lacks_key.load(Ordering::Relaxed)
    }

    /// Makes a password that has been typed fit for that account, and for no other.
    pub(crate) fn seal(&self, account: &AccountId, password: &mut Password) -> Result<(), Invalid> {
        let Password::Typed(text) = &*password else { return Ok(()) };
        if text.is_empty() {
            return Ok(());
        }
        let (failed, mut nonce) =
            (|| Invalid("the password cannot be encrypted".into()), [0; NONCE_LEN]);
        getrandom::fill(&mut nonce).map_err(|_| failed())?;
        let mut bytes = if self.hashes {
            let mut bytes = vec![HASHED; 33];
            pbkdf2::derive(
                pbkdf2::PBKDF2_HMAC_SHA256,
                ROUNDS,
                &nonce,
                text.as_bytes(),
                &mut bytes[1..],
            );
            bytes
        } else {
            [&[PLAIN], text.as_bytes()].concat()
        };
        (self.keys.first().ok_or_else(failed)?)
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(account),
                &mut bytes,
            )
            .map_err(|_| failed())?;
        *password = Password::Sealed([&nonce[..], &bytes].concat().into());
        Ok(())
    }

    /// The error is for the operator, and says more than that the password is wrong if more is known.
    pub(super) fn check(
        &self,
        account: &AccountId,
        stored: Option<&Password>,
        proof: &mut Proof,
    ) -> Result<(), Option<&'static str>> {
        let Some(Password::Sealed(sealed)) = stored else {
            return Err(Some("the account has no password"));
        };
        let (nonce, sealed) = sealed.split_first_chunk::<NONCE_LEN>().ok_or(None)?;
        let open = |key: &LessSafeKey| {
            let mut bytes = sealed.to_vec();
            key.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(account), &mut bytes)
                .map(|own| own.to_vec())
                .ok()
        };
        let opened = self.keys.iter().find_map(open);
        let fits = match opened.as_deref() {
            Some([PLAIN, password @ ..]) => proof.check(password),
            Some([HASHED, hash @ ..]) => {
                let said = proof
                    .password()
                    .ok_or("the password is stored hashed, so only PAP can check it")?;
                pbkdf2::verify(pbkdf2::PBKDF2_HMAC_SHA256, ROUNDS, nonce, said, hash).is_ok()
            }
            _ => {
                let cause = "the password is stored under another radius.key_file or admin token";
                if !self.lacks_key.swap(true, Ordering::Relaxed) {
                    tracing::warn!(%account, "a RADIUS login is refused: {cause}");
                }
                return Err(Some(cause));
            }
        };
        fits.then_some(()).ok_or(None)
    }
}
