//! The AVPs that the code names. A test holds them to the dictionaries.

/// An AVP's identity, and the M bit with which we send it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Code {
    pub(crate) code: u32,
    /// Zero for the IETF's own.
    pub(crate) vendor: u32,
    pub(crate) mandatory: bool,
}

macro_rules! codes {
    ($(vendor $vendor:expr, mandatory $mandatory:literal { $($name:ident = $code:literal,)* })*) => {
        $($(pub(crate) const $name: Code = Code { code: $code, vendor: $vendor, mandatory: $mandatory };)*)*

        #[cfg(test)]
        pub(super) const ALL: &[(&str, Code)] = &[$($((stringify!($name), $name),)*)*];
    };
}

codes! {
    vendor 0, mandatory true {
        CALLED_STATION_ID = 30,
        EVENT_TIMESTAMP = 55,
        HOST_IP_ADDRESS = 257,
        AUTH_APPLICATION_ID = 258,
        ACCT_APPLICATION_ID = 259,
        VENDOR_SPECIFIC_APPLICATION_ID = 260,
        SESSION_ID = 263,
        ORIGIN_HOST = 264,
        SUPPORTED_VENDOR_ID = 265,
        VENDOR_ID = 266,
        RESULT_CODE = 268,
        DISCONNECT_CAUSE = 273,
        FAILED_AVP = 279,
        DESTINATION_REALM = 283,
        PROXY_INFO = 284,
        TERMINATION_CAUSE = 295,
        ORIGIN_REALM = 296,
        INBAND_SECURITY_ID = 299,
        CC_INPUT_OCTETS = 412,
        CC_MONEY = 413,
        CC_OUTPUT_OCTETS = 414,
        CC_REQUEST_NUMBER = 415,
        CC_REQUEST_TYPE = 416,
        CC_SERVICE_SPECIFIC_UNITS = 417,
        CC_TIME = 420,
        CC_TOTAL_OCTETS = 421,
        CHECK_BALANCE_RESULT = 422,
        COST_INFORMATION = 423,
        CURRENCY_CODE = 425,
        EXPONENT = 429,
        FINAL_UNIT_INDICATION = 430,
        GRANTED_SERVICE_UNIT = 431,
        RATING_GROUP = 432,
        REQUESTED_ACTION = 436,
        REQUESTED_SERVICE_UNIT = 437,
        SERVICE_IDENTIFIER = 439,
        SUBSCRIPTION_ID = 443,
        SUBSCRIPTION_ID_DATA = 444,
        UNIT_VALUE = 445,
        USED_SERVICE_UNIT = 446,
        VALUE_DIGITS = 447,
        VALIDITY_TIME = 448,
        FINAL_UNIT_ACTION = 449,
        SUBSCRIPTION_ID_TYPE = 450,
        TARIFF_TIME_CHANGE = 451,
        TARIFF_CHANGE_USAGE = 452,
        MULTIPLE_SERVICES_INDICATOR = 455,
        MULTIPLE_SERVICES_CREDIT_CONTROL = 456,
        SERVICE_CONTEXT_ID = 461,
    }
    vendor 0, mandatory false {
        PRODUCT_NAME = 269,
        ERROR_MESSAGE = 281,
        SUBSCRIPTION_ID_EXTENSION = 659,
        SUBSCRIPTION_ID_E164 = 660,
        SUBSCRIPTION_ID_IMSI = 661,
        SUBSCRIPTION_ID_SIP_URI = 662,
        SUBSCRIPTION_ID_NAI = 663,
        SUBSCRIPTION_ID_PRIVATE = 664,
    }
    vendor super::VENDOR_3GPP, mandatory true {
        TGPP_SGSN_MCC_MNC = 18,
        TGPP_RAT_TYPE = 21,
        TGPP_USER_LOCATION_INFO = 22,
        ROLE_OF_NODE = 829,
        CALLED_PARTY_ADDRESS = 832,
        SERVICE_INFORMATION = 873,
        PS_INFORMATION = 874,
        IMS_INFORMATION = 876,
        MMS_INFORMATION = 877,
        ADDRESS_DATA = 897,
        QOS_INFORMATION = 1016,
        QOS_CLASS_IDENTIFIER = 1028,
        RAT_TYPE = 1032,
        RECIPIENT_ADDRESS = 1201,
        ACCESS_NETWORK_INFORMATION = 1263,
        SMS_INFORMATION = 2000,
        RECIPIENT_INFO = 2026,
        IMS_VISITED_NETWORK_IDENTIFIER = 2713,
    }
}
