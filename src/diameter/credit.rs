//! Credit-Control on the wire (RFC 8506): its numbers, and a client's side of a session.

use super::avp::{self, Code};
use super::connection::LinkError;
use super::{Builder, Client, Fault, Message, result};

pub(crate) const APPLICATION: u32 = 4;
pub(crate) const COMMAND: u32 = 272;

/// Values of CC-Request-Type.
pub(crate) const INITIAL: u32 = 1;
pub(crate) const UPDATE: u32 = 2;
pub(crate) const TERMINATION: u32 = 3;
pub(crate) const EVENT: u32 = 4;

/// Values of Requested-Action.
pub(crate) const DIRECT_DEBITING: u32 = 0;
pub(crate) const REFUND_ACCOUNT: u32 = 1;
pub(crate) const CHECK_BALANCE: u32 = 2;
pub(crate) const PRICE_ENQUIRY: u32 = 3;

const DIAMETER_LOGOUT: u32 = 1;

/// What a session is for.
#[derive(Debug, Clone)]
pub(crate) struct Subject {
    /// A Subscription-Id-Type and its data.
    pub(crate) user: (u32, String),
    pub(crate) context: String,
    pub(crate) rating_group: Option<u32>,
    pub(crate) called: Option<String>,
    /// The AVP in which units are counted.
    pub(crate) counter: Code,
}

/// What an answer says about the session's one service.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Verdict {
    pub(crate) result: u32,
    pub(crate) granted: Option<u64>,
    pub(crate) last: bool,
    /// Digits, a power of ten, and an ISO 4217 number.
    pub(crate) cost: Option<(i64, i32, u32)>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum CreditError {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error("the answer is malformed: {0}")]
    Answer(#[from] Fault),
}

/// A credit-control session with one service.
pub(crate) struct Session {
    pub(crate) id: String,
    subject: Subject,
    next_number: u32,
}

impl Session {
    pub(crate) fn new(client: &Client, subject: Subject) -> Self {
        let id = format!("{};{};{}", client.node.host, fastrand::u32(..), fastrand::u32(..));
        Self { id, subject, next_number: 0 }
    }

    /// Sends the next request, at `time` in seconds since 1970. All but a termination ask for
    /// units: `asked` of them, or as many as the server likes. An event is a direct debit.
    pub(crate) async fn send(
        &mut self,
        client: &Client,
        kind: u32,
        asked: Option<u64>,
        used: Option<u64>,
        time: i64,
    ) -> Result<Verdict, CreditError> {
        let Subject { user, context, rating_group, called, counter } = &self.subject;
        let mut request = client.node.request(COMMAND, &self.id);
        request
            .bytes(avp::DESTINATION_REALM, &client.server_realm)
            .u32(avp::AUTH_APPLICATION_ID, APPLICATION)
            .bytes(avp::SERVICE_CONTEXT_ID, context)
            .u32(avp::CC_REQUEST_TYPE, kind)
            .u32(avp::CC_REQUEST_NUMBER, self.next_number)
            .time(avp::EVENT_TIMESTAMP, time)
            .group(avp::SUBSCRIPTION_ID, |id| {
                id.u32(avp::SUBSCRIPTION_ID_TYPE, user.0).bytes(avp::SUBSCRIPTION_ID_DATA, &user.1);
            });
        self.next_number += 1;
        match kind {
            TERMINATION => request.u32(avp::TERMINATION_CAUSE, DIAMETER_LOGOUT),
            EVENT => request.u32(avp::REQUESTED_ACTION, DIRECT_DEBITING),
            _ => &mut request,
        };
        request.u32(avp::MULTIPLE_SERVICES_INDICATOR, 1).group(
            avp::MULTIPLE_SERVICES_CREDIT_CONTROL,
            |service| {
                if kind != TERMINATION {
                    service.group(avp::REQUESTED_SERVICE_UNIT, |units| {
                        asked.into_iter().for_each(|asked| count(units, *counter, asked))
                    });
                }
                if let Some(used) = used {
                    service.group(avp::USED_SERVICE_UNIT, |units| count(units, *counter, used));
                }
                if let Some(group) = rating_group {
                    service.u32(avp::RATING_GROUP, *group);
                }
            },
        );
        if let Some(called) = called {
            request.group(avp::SERVICE_INFORMATION, |information| {
                information.group(avp::IMS_INFORMATION, |ims| {
                    ims.bytes(avp::CALLED_PARTY_ADDRESS, called);
                });
            });
        }
        Ok(Verdict::read(&client.request(request).await?, *counter)?)
    }
}

/// Writes a number of units. CC-Time has 32 bits, and the other counters 64.
pub(crate) fn count(units: &mut Builder, counter: Code, number: u64) {
    if counter.code == avp::CC_TIME.code {
        units.u32(counter, number.try_into().unwrap_or(u32::MAX));
    } else {
        units.u64(counter, number);
    }
}

impl Verdict {
    fn read(answer: &Message, counter: Code) -> Result<Self, Fault> {
        let top = answer.avps();
        let service =
            top.get(avp::MULTIPLE_SERVICES_CREDIT_CONTROL).map_or(top, |service| service.group());
        let result = match top.require(avp::RESULT_CODE)?.u32()? {
            result::SUCCESS => service.u32(avp::RESULT_CODE)?.unwrap_or(result::SUCCESS),
            refusal => refusal,
        };
        let granted = service
            .at(&[avp::GRANTED_SERVICE_UNIT, counter])
            .map(|units| units.u64().or_else(|_| units.u32().map(u64::from)));
        let cost = top.get(avp::COST_INFORMATION).map(|cost| {
            let value = cost.group().require(avp::UNIT_VALUE)?.group();
            let digits = value.require(avp::VALUE_DIGITS)?.u64()?.cast_signed();
            let exponent = value.u32(avp::EXPONENT)?.unwrap_or(0).cast_signed();
            Ok::<_, Fault>((digits, exponent, cost.group().require(avp::CURRENCY_CODE)?.u32()?))
        });
        Ok(Self {
            result,
            granted: granted.transpose()?,
            last: service.get(avp::FINAL_UNIT_INDICATION).is_some(),
            cost: cost.transpose()?,
        })
    }
}
