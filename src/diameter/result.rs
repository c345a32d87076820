//! Result codes, from RFC 6733 section 7.1 and RFC 8506 section 9.

pub(crate) const SUCCESS: u32 = 2001;
pub(crate) const LIMITED_SUCCESS: u32 = 2002;
pub(crate) const COMMAND_UNSUPPORTED: u32 = 3001;
pub(crate) const UNABLE_TO_DELIVER: u32 = 3002;
pub(crate) const REALM_NOT_SERVED: u32 = 3003;
pub(crate) const TOO_BUSY: u32 = 3004;
pub(crate) const LOOP_DETECTED: u32 = 3005;
pub(crate) const APPLICATION_UNSUPPORTED: u32 = 3007;
pub(crate) const INVALID_HDR_BITS: u32 = 3008;
pub(crate) const UNKNOWN_PEER: u32 = 3010;
pub(crate) const OUT_OF_SPACE: u32 = 4002;
pub(crate) const END_USER_SERVICE_DENIED: u32 = 4010;
pub(crate) const CREDIT_CONTROL_NOT_APPLICABLE: u32 = 4011;
pub(crate) const CREDIT_LIMIT_REACHED: u32 = 4012;
pub(crate) const AVP_UNSUPPORTED: u32 = 5001;
pub(crate) const UNKNOWN_SESSION_ID: u32 = 5002;
pub(crate) const AUTHORIZATION_REJECTED: u32 = 5003;
pub(crate) const INVALID_AVP_VALUE: u32 = 5004;
pub(crate) const MISSING_AVP: u32 = 5005;
pub(crate) const AVP_OCCURS_TOO_MANY_TIMES: u32 = 5009;
pub(crate) const NO_COMMON_APPLICATION: u32 = 5010;
pub(crate) const UNSUPPORTED_VERSION: u32 = 5011;
pub(crate) const UNABLE_TO_COMPLY: u32 = 5012;
pub(crate) const INVALID_AVP_LENGTH: u32 = 5014;
pub(crate) const INVALID_MESSAGE_LENGTH: u32 = 5015;
pub(crate) const NO_COMMON_SECURITY: u32 = 5017;
pub(crate) const USER_UNKNOWN: u32 = 5030;
pub(crate) const RATING_FAILED: u32 = 5031;

/// Whether an answer with this code must have the E bit.
pub(super) fn is_protocol_error(code: u32) -> bool {
    code / 1000 == 3
}

/// What a code means to a person.
pub(crate) fn meaning(code: u32) -> &'static str {
    match code {
        SUCCESS => "success",
        TOO_BUSY => "the server is too busy",
        UNKNOWN_PEER => "unknown peer",
        END_USER_SERVICE_DENIED => "suspended or barred",
        CREDIT_CONTROL_NOT_APPLICABLE => "not charged",
        CREDIT_LIMIT_REACHED => "no credit",
        UNKNOWN_SESSION_ID => "unknown session",
        USER_UNKNOWN => "unknown user",
        RATING_FAILED => "no tariff",
        _ => "refused",
    }
}
