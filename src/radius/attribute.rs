//! The attributes that code reads or writes. All others are known only to dictionaries.

/// A vendor's number, or 0, and the attribute's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Code(pub(super) u32, pub(super) u8);

const MICROSOFT: u32 = 311;
const TGPP: u32 = 10415;

pub(crate) const USER_NAME: Code = Code(0, 1);
pub(super) const USER_PASSWORD: Code = Code(0, 2);
pub(super) const CHAP_PASSWORD: Code = Code(0, 3);
pub(crate) const NAS_IP_ADDRESS: Code = Code(0, 4);
pub(crate) const SERVICE_TYPE: Code = Code(0, 6);
pub(crate) const FRAMED_IP_ADDRESS: Code = Code(0, 8);
pub(crate) const REPLY_MESSAGE: Code = Code(0, 18);
pub(super) const STATE: Code = Code(0, 24);
pub(crate) const CLASS: Code = Code(0, 25);
pub(super) const VENDOR_SPECIFIC: Code = Code(0, 26);
pub(crate) const CALLED_STATION_ID: Code = Code(0, 30);
pub(crate) const CALLING_STATION_ID: Code = Code(0, 31);
pub(crate) const NAS_IDENTIFIER: Code = Code(0, 32);
pub(super) const PROXY_STATE: Code = Code(0, 33);
pub(crate) const ACCT_STATUS_TYPE: Code = Code(0, 40);
pub(crate) const ACCT_DELAY_TIME: Code = Code(0, 41);
pub(crate) const ACCT_INPUT_OCTETS: Code = Code(0, 42);
pub(crate) const ACCT_OUTPUT_OCTETS: Code = Code(0, 43);
pub(crate) const ACCT_SESSION_ID: Code = Code(0, 44);
pub(crate) const ACCT_SESSION_TIME: Code = Code(0, 46);
pub(crate) const ACCT_INPUT_GIGAWORDS: Code = Code(0, 52);
pub(crate) const ACCT_OUTPUT_GIGAWORDS: Code = Code(0, 53);
pub(crate) const EVENT_TIMESTAMP: Code = Code(0, 55);
pub(super) const CHAP_CHALLENGE: Code = Code(0, 60);
pub(crate) const NAS_PORT_TYPE: Code = Code(0, 61);
pub(super) const EAP_MESSAGE: Code = Code(0, 79);
pub(crate) const MESSAGE_AUTHENTICATOR: Code = Code(0, 80);
pub(crate) const NAS_IPV6_ADDRESS: Code = Code(0, 95);
pub(crate) const ERROR_CAUSE: Code = Code(0, 101);

pub(super) const MS_CHAP_RESPONSE: Code = Code(MICROSOFT, 1);
pub(super) const MS_CHAP_ERROR: Code = Code(MICROSOFT, 2);
pub(super) const MS_MPPE_ENCRYPTION_POLICY: Code = Code(MICROSOFT, 7);
pub(super) const MS_MPPE_ENCRYPTION_TYPES: Code = Code(MICROSOFT, 8);
pub(super) const MS_CHAP_CHALLENGE: Code = Code(MICROSOFT, 11);
pub(super) const MS_MPPE_SEND_KEY: Code = Code(MICROSOFT, 16);
pub(super) const MS_MPPE_RECV_KEY: Code = Code(MICROSOFT, 17);
pub(super) const MS_CHAP2_RESPONSE: Code = Code(MICROSOFT, 25);
pub(super) const MS_CHAP2_SUCCESS: Code = Code(MICROSOFT, 26);

pub(crate) const TGPP_CHARGING_ID: Code = Code(TGPP, 2);

/// Values of Service-Type, and of Acct-Status-Type.
pub(crate) const ADMINISTRATIVE: u32 = 6;
pub(crate) const NAS_PROMPT: u32 = 7;
pub(crate) const AUTHORIZE_ONLY: u32 = 17;
pub(crate) const START: u32 = 1;
pub(crate) const STOP: u32 = 2;
pub(crate) const INTERIM_UPDATE: u32 = 3;
pub(crate) const ACCOUNTING_ON: u32 = 7;
pub(crate) const ACCOUNTING_OFF: u32 = 8;
pub(crate) const FAILED: u32 = 15;

impl Code {
    /// Whether a password could be guessed from its value.
    pub(super) fn is_proof(self) -> bool {
        [
            USER_PASSWORD,
            CHAP_PASSWORD,
            EAP_MESSAGE,
            MS_CHAP_RESPONSE,
            MS_CHAP2_RESPONSE,
            MS_CHAP2_SUCCESS,
        ]
        .contains(&self)
    }

    /// A value must fit into an attribute of 255 bytes.
    pub(super) fn most_bytes(self) -> usize {
        if self.0 == 0 { 253 } else { 247 }
    }
}
