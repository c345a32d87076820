//! Credit-Control on the wire (RFC 8506): its numbers, and a client's side of a session.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::avp::{self, Code};
use super::connection::LinkError;
use super::{Avp, Builder, Fault, Link, Message, Node, result};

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

pub(crate) const DIAMETER_LOGOUT: u32 = 1;

/// How long an answer may take: the timer Tx.
const PATIENCE: Duration = Duration::from_secs(10);

/// A credit-control session with one service. It can be stored, and taken up again.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) id: String,
    /// A Subscription-Id-Type and its data.
    pub(crate) user: (u32, String),
    pub(crate) context: String,
    pub(crate) rating_group: Option<u32>,
    pub(crate) called: Option<String>,
    /// The IMS-Charging-Identifier.
    pub(crate) charging_id: Option<String>,
    /// For a token call: the home provider's service, and the foreign providers that have failed.
    #[serde(default)]
    pub(crate) token_call: Option<(String, Vec<String>)>,
}

/// One request of a session. All but a termination ask for units; an event is a direct debit.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) kind: u32,
    pub(crate) number: u32,
    /// `None` leaves the size to the server.
    pub(crate) asked: Option<u64>,
    pub(crate) used: Option<u64>,
    /// Seconds since 1970.
    pub(crate) time: i64,
    /// It may have been sent before.
    pub(crate) again: bool,
}

/// What an answer says about the session's one service.
#[derive(Debug, Clone)]
pub(crate) struct Verdict {
    pub(crate) result: u32,
    pub(crate) granted: Option<u64>,
    pub(crate) last: bool,
    pub(crate) validity_seconds: Option<u32>,
    /// Digits, a power of ten, and an ISO 4217 number.
    pub(crate) cost: Option<(i64, i32, u32)>,
    /// Remaining-Balance: digits and a power of ten.
    pub(crate) balance: Option<(i64, i32)>,
    /// For a token call: the foreign provider and its route.
    pub(crate) breakout: Option<[String; 2]>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum CreditError {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error("the answer is malformed: {0}")]
    Answer(#[from] Fault),
}

/// A new Session-Id.
pub(crate) fn session_id(node: &Node) -> String {
    format!("{};{};{}", node.host, fastrand::u32(..), fastrand::u32(..))
}

impl Session {
    /// Sends a request to a server in `realm`. Units are counted in the AVP `counter`.
    pub(crate) async fn send(
        &self,
        request: Request,
        counter: Code,
        node: &Node,
        realm: &str,
        link: &Link,
    ) -> Result<Verdict, CreditError> {
        Ok(Verdict::read(
            &link.request(self.write(request, counter, node, realm), PATIENCE).await?,
            counter,
        )?)
    }

    /// Asks at `time` how the user's balance stands, and reserves nothing.
    pub(crate) async fn check_balance(
        &self,
        time: i64,
        node: &Node,
        realm: &str,
        link: &Link,
    ) -> Result<Verdict, CreditError> {
        let request =
            Request { kind: EVENT, number: 0, asked: None, used: None, time, again: false };
        let message = self.write_for(CHECK_BALANCE, request, avp::CC_TIME, node, realm);
        Ok(Verdict::read(&link.request(message, PATIENCE).await?, avp::CC_TIME)?)
    }

    pub(crate) fn write(
        &self,
        request: Request,
        counter: Code,
        node: &Node,
        realm: &str,
    ) -> Builder {
        self.write_for(DIRECT_DEBITING, request, counter, node, realm)
    }

    /// `action` is that of an event.
    fn write_for(
        &self,
        action: u32,
        request: Request,
        counter: Code,
        node: &Node,
        realm: &str,
    ) -> Builder {
        let Request { kind, asked, used, .. } = request;
        let mut message = node.request(COMMAND, &self.id);
        message
            .bytes(avp::DESTINATION_REALM, realm)
            .u32(avp::AUTH_APPLICATION_ID, APPLICATION)
            .bytes(avp::SERVICE_CONTEXT_ID, &self.context)
            .u32(avp::CC_REQUEST_TYPE, kind)
            .u32(avp::CC_REQUEST_NUMBER, request.number)
            .time(avp::EVENT_TIMESTAMP, request.time)
            .group(avp::SUBSCRIPTION_ID, |id| {
                id.u32(avp::SUBSCRIPTION_ID_TYPE, self.user.0)
                    .bytes(avp::SUBSCRIPTION_ID_DATA, &self.user.1);
            });
        match kind {
            TERMINATION => message.u32(avp::TERMINATION_CAUSE, DIAMETER_LOGOUT),
            EVENT => message.u32(avp::REQUESTED_ACTION, action),
            _ => &mut message,
        };
        message.u32(avp::MULTIPLE_SERVICES_INDICATOR, 1).group(
            avp::MULTIPLE_SERVICES_CREDIT_CONTROL,
            |service| {
                if kind != TERMINATION {
                    service.group(avp::REQUESTED_SERVICE_UNIT, |units| {
                        asked.into_iter().for_each(|asked| count(units, counter, asked))
                    });
                }
                if let Some(used) = used {
                    service.group(avp::USED_SERVICE_UNIT, |units| count(units, counter, used));
                }
                if let Some(group) = self.rating_group {
                    service.u32(avp::RATING_GROUP, group);
                }
            },
        );
        let about_call = [
            (avp::CALLED_PARTY_ADDRESS, &self.called),
            (avp::IMS_CHARGING_IDENTIFIER, &self.charging_id),
        ];
        if about_call.iter().any(|(_, value)| value.is_some()) {
            message.group(avp::SERVICE_INFORMATION, |information| {
                information.group(avp::IMS_INFORMATION, |ims| {
                    for (code, value) in
                        about_call.iter().filter_map(|(code, value)| Some((*code, value.as_ref()?)))
                    {
                        ims.bytes(code, value);
                    }
                });
            });
        }
        if let Some((service, failed)) = &self.token_call {
            message.group(avp::TOKEN_CALL, |call| {
                call.bytes(avp::TOKEN_CALL_SERVICE, service);
                failed.iter().for_each(|provider| _ = call.bytes(avp::FAILED_PROVIDER, provider));
            });
        }
        if request.again {
            message.retransmitted();
        }
        message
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

/// Writes digits, a power of ten and a currency, as in CC-Money and Cost-Information.
pub(crate) fn money(to: &mut Builder, code: Code, (digits, exponent): (i64, i32), currency: u16) {
    to.group(code, |money| {
        money
            .group(avp::UNIT_VALUE, |value| {
                value
                    .bytes(avp::VALUE_DIGITS, digits.to_be_bytes())
                    .bytes(avp::EXPONENT, exponent.to_be_bytes());
            })
            .u32(avp::CURRENCY_CODE, currency.into());
    });
}

pub(crate) fn read_money(money: Avp<'_>) -> Result<(i64, i32, Option<u32>), Fault> {
    let value = money.group().require(avp::UNIT_VALUE)?.group();
    Ok((
        value.require(avp::VALUE_DIGITS)?.u64()?.cast_signed(),
        value.u32(avp::EXPONENT)?.unwrap_or(0).cast_signed(),
        money.group().u32(avp::CURRENCY_CODE)?,
    ))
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
            let (digits, exponent, _) = read_money(cost)?;
            Ok::<_, Fault>((digits, exponent, cost.group().require(avp::CURRENCY_CODE)?.u32()?))
        });
        let said = |code| Some(top.at(&[avp::TOKEN_CALL, code])?.text().ok()?.to_owned());
        Ok(Self {
            breakout: said(avp::FOREIGN_PROVIDER).zip(said(avp::FOREIGN_ROUTE)).map(Into::into),
            result,
            granted: granted.transpose()?,
            validity_seconds: service.u32(avp::VALIDITY_TIME)?,
            last: service.get(avp::FINAL_UNIT_INDICATION).is_some(),
            cost: cost.transpose()?,
            balance: (top.get(avp::REMAINING_BALANCE).map(read_money).transpose()?)
                .map(|(digits, exponent, _)| (digits, exponent)),
        })
    }
}
