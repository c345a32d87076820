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
        USER_NAME = 1,
        FILTER_ID = 11,
        CALLED_STATION_ID = 30,
        ACCT_SESSION_TIME = 46,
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
        ORIGIN_STATE_ID = 278,
        FAILED_AVP = 279,
        ROUTE_RECORD = 282,
        DESTINATION_REALM = 283,
        PROXY_INFO = 284,
        RE_AUTH_REQUEST_TYPE = 285,
        DESTINATION_HOST = 293,
        TERMINATION_CAUSE = 295,
        ORIGIN_REALM = 296,
        INBAND_SECURITY_ID = 299,
        ACCOUNTING_INPUT_OCTETS = 363,
        ACCOUNTING_OUTPUT_OCTETS = 364,
        CC_INPUT_OCTETS = 412,
        CC_MONEY = 413,
        CC_OUTPUT_OCTETS = 414,
        CC_REQUEST_NUMBER = 415,
        CC_REQUEST_TYPE = 416,
        CC_SERVICE_SPECIFIC_UNITS = 417,
        CC_SESSION_FAILOVER = 418,
        CC_TIME = 420,
        CC_TOTAL_OCTETS = 421,
        CHECK_BALANCE_RESULT = 422,
        COST_INFORMATION = 423,
        CURRENCY_CODE = 425,
        CREDIT_CONTROL_FAILURE_HANDLING = 427,
        EXPONENT = 429,
        FINAL_UNIT_INDICATION = 430,
        GRANTED_SERVICE_UNIT = 431,
        RATING_GROUP = 432,
        REDIRECT_ADDRESS_TYPE = 433,
        REDIRECT_SERVER = 434,
        REDIRECT_SERVER_ADDRESS = 435,
        REQUESTED_ACTION = 436,
        REQUESTED_SERVICE_UNIT = 437,
        RESTRICTION_FILTER_RULE = 438,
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
        ACCOUNTING_RECORD_TYPE = 480,
        ACCOUNTING_RECORD_NUMBER = 485,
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
        TGPP_CHARGING_ID = 2,
        TGPP_SGSN_MCC_MNC = 18,
        TGPP_RAT_TYPE = 21,
        TGPP_USER_LOCATION_INFO = 22,
        ROLE_OF_NODE = 829,
        CALLING_PARTY_ADDRESS = 831,
        CALLED_PARTY_ADDRESS = 832,
        TIME_STAMPS = 833,
        SIP_REQUEST_TIMESTAMP = 834,
        SIP_RESPONSE_TIMESTAMP = 835,
        IMS_CHARGING_IDENTIFIER = 841,
        CAUSE_CODE = 861,
        TIME_QUOTA_THRESHOLD = 868,
        VOLUME_QUOTA_THRESHOLD = 869,
        TRIGGER_TYPE = 870,
        QUOTA_HOLDING_TIME = 871,
        REPORTING_REASON = 872,
        SERVICE_INFORMATION = 873,
        PS_INFORMATION = 874,
        IMS_INFORMATION = 876,
        MMS_INFORMATION = 877,
        ADDRESS_DATA = 897,
        QOS_INFORMATION = 1016,
        QOS_CLASS_IDENTIFIER = 1028,
        RAT_TYPE = 1032,
        RECIPIENT_ADDRESS = 1201,
        UNIT_QUOTA_THRESHOLD = 1226,
        ACCESS_NETWORK_INFORMATION = 1263,
        TRIGGER = 1264,
        SMS_INFORMATION = 2000,
        NUMBER_OF_MESSAGES_SENT = 2019,
        RECIPIENT_INFO = 2026,
        SERVICE_DATA_CONTAINER = 2040,
        TIME_USAGE = 2045,
        TRAFFIC_DATA_VOLUMES = 2046,
        IMS_VISITED_NETWORK_IDENTIFIER = 2713,
    }
    // A client that does not know these must not fail for them.
    vendor super::VENDOR_3GPP, mandatory false {
        LOW_BALANCE_INDICATION = 2020,
        REMAINING_BALANCE = 2021,
        REFUND_INFORMATION = 2022,
    }
    vendor 32473, mandatory false {
        COMPOSITE = 7001,
        COMPOSITE_NAME = 7002,
        COMPONENT_ADD = 7003,
        COMPONENT_REMOVE = 7004,
        COMPONENT_ACTIVE = 7005,
    }
}
