//! Whether a call may be made, and what the dialplan is told.

use std::sync::Arc;
use std::time::Duration;

use super::Gateway;
use super::call::Call;
use super::numbers::{are_alike, leads_to};
use super::payer::{self, Question};
use super::switchboard::{Ask, Dial};
use crate::diameter::credit::{self, Session, Verdict};
use crate::diameter::result;
use crate::host::clock;

/// Calls that are not settled yet.
const CALLS: usize = 10_000;
/// Bytes in a user or a called number.
const VALUE_BYTES: usize = 128;
/// Providers that are tried for one call, before the operator's own trunk.
const PROVIDERS: usize = 4;
/// What the dialplan names as the called number to learn the balance.
const BALANCE: &str = "*balance";

const NOT_CONNECTED: &str = "the gateway is not connected, or has too many calls";
const NO_ANSWER: &str = "the server did not answer";
const NO_USER: &str =
    "whoever causes the call has no TARIFFA_USER, or that or TARIFFA_CALLED is unusable";

/// What the dialplan is told. Only our own words and numbers.
#[derive(Default)]
pub(super) struct Decision {
    pub(super) result: &'static str,
    pub(super) code: u32,
    pub(super) reason: &'static str,
    pub(super) seconds: u64,
    /// In the server's currency, cut to two decimals. Empty if the server has not said.
    pub(super) balance: String,
    /// Under which the dialplan notes the leg. Empty if none is charged.
    pub(super) key: String,
    /// The channel that asks is to have `seconds` as its limit, where 0 is none.
    pub(super) limits_caller: bool,
    /// The provider, its route and its price. Empty if there is none.
    pub(super) offer: Option<Box<[String; 3]>>,
}

impl Decision {
    fn error(reason: &'static str) -> Self {
        Self { result: "error", reason, ..Self::default() }
    }

    fn of(verdict: &Verdict, result: &'static str) -> Self {
        let balance = verdict.balance.and_then(hundredths).unwrap_or_default();
        let is_safe = |text: &String| {
            text.bytes().all(|own| own.is_ascii_alphanumeric() || b".-_:[]".contains(&own))
        };
        let breakout = verdict.breakout.clone().filter(|both| both.iter().all(is_safe));
        let offer = breakout.map(|[provider, route]| Box::new([provider, route, String::new()]));
        Self {
            result,
            code: verdict.result,
            balance,
            offer,
            ..Self::error(result::meaning(verdict.result))
        }
    }
}

fn hundredths((digits, exponent): (i64, i32)) -> Option<String> {
    let (shift, digits) = (exponent.checked_add(2)?, i128::from(digits));
    let scale = 10_i128.checked_pow(shift.unsigned_abs())?;
    let count = if shift < 0 { digits / scale } else { digits.checked_mul(scale)? };
    let (sign, count) = (if count < 0 { "-" } else { "" }, count.unsigned_abs());
    Some(format!("{sign}{}.{:02}", count / 100, count % 100))
}

/// The Subscription-Id for what a dialplan names as the user.
fn subscription(user: &str) -> (u32, String) {
    match user.split_once(':') {
        Some(("e164", number)) => (0, number.into()),
        Some(("imsi", number)) => (1, number.into()),
        Some(("sip" | "sips", _)) => (2, user.into()),
        Some(("nai", name)) => (3, name.into()),
        Some(("private", name)) => (4, name.into()),
        _ => (0, user.into()),
    }
}

fn session(
    gateway: &Gateway,
    channel: &str,
    user: &str,
    called: &str,
) -> Result<Session, Decision> {
    let is_usable = |text: &str| text.len() <= VALUE_BYTES && !text.contains(char::is_control);
    if user.is_empty() || !is_usable(user) || !is_usable(called) {
        return Err(Decision { code: result::USER_UNKNOWN, ..Decision::error(NO_USER) });
    }
    Ok(Session {
        id: credit::session_id(&gateway.node),
        user: subscription(user),
        context: gateway.settings.context.clone(),
        rating_group: gateway.settings.rating_group,
        called: (!called.is_empty()).then(|| called.into()),
        charging_id: Some(format!("{channel}@{}", gateway.node.host)),
        token_call: None,
    })
}

async fn balance(gateway: &Gateway, question: &Question) -> Result<Decision, Decision> {
    let session = session(gateway, &question.channel, &question.user, "")?;
    let (peer, link) = gateway.links.find(|_| true).ok_or(Decision::error(NOT_CONNECTED))?;
    let realm = gateway.settings.realm.as_deref().unwrap_or(&peer.realm);
    let verdict =
        session.check_balance(clock::micros() / 1_000_000, &gateway.node, realm, &link).await;
    // The balance comes whether or not a call to nowhere has a price.
    let told = Decision::of(&verdict.map_err(|_| Decision::error(NO_ANSWER))?, "refused");
    Ok(if told.balance.is_empty() { told } else { Decision { result: "granted", ..told } })
}

/// `names` are the channel, the user and the called number.
fn open(
    gateway: &Arc<Gateway>,
    names: [&str; 3],
    token_call: Option<(String, Vec<String>)>,
) -> Result<Call, Decision> {
    let [channel, user, called] = names;
    let (session, calls) = (
        Session { token_call, ..session(gateway, channel, user, called)? },
        gateway.board().call_count(),
    );
    let has_server =
        gateway.settings.while_away.is_some() || gateway.links.find(|_| true).is_some();
    if !gateway.ami.is_online() || !has_server || calls >= CALLS {
        return Err(Decision::error(NOT_CONNECTED));
    }
    // A jump of the system clock must not change the length of a call.
    if calls == 0 {
        clock::set(clock::system_micros());
    }
    Call::begin(gateway, channel, session)
        .ok_or(Decision::error("the gateway cannot write its files"))
}

/// Asks for the first grant.
async fn decide(call: &mut Call) -> Decision {
    let verdict = call.ask_first().await;
    let seconds = call.progress().left(clock::now()).as_secs();
    let decision = match verdict.as_ref().map(|verdict| (verdict, verdict.result)) {
        None if seconds == 0 => Decision::error(NO_ANSWER),
        None => Decision {
            result: "granted",
            ..Decision::error("the server is away, and will charge afterwards")
        },
        Some((verdict, result::SUCCESS)) if seconds == 0 => Decision {
            reason: "the tariff does not count seconds",
            ..Decision::of(verdict, "error")
        },
        Some((verdict, result::SUCCESS | result::CREDIT_CONTROL_NOT_APPLICABLE)) => {
            Decision::of(verdict, "granted")
        }
        Some((verdict, _)) => Decision::of(verdict, "refused"),
    };
    if seconds == 0 {
        call.progress().length = Some(Duration::ZERO);
        return decision;
    }
    Decision { seconds, key: call.key(), ..decision }
}

/// Has the call go by the cheapest provider that has not `failed`, or else by our own trunk.
async fn place(
    gateway: &Arc<Gateway>,
    names: [&str; 3],
    failed: &[String],
) -> (Decision, Option<Call>) {
    let (settings, may_try) = (&gateway.settings, failed.len() < PROVIDERS);
    if let Some(service) = settings.token_service.clone().filter(|_| may_try)
        && let Ok(mut call) = open(gateway, names, Some((service, failed.into())))
    {
        let decision = decide(&mut call).await;
        // No partner carries it, or the user has no account here to draw tokens from.
        if ![result::RATING_FAILED, result::USER_UNKNOWN].contains(&decision.code) {
            return (decision, Some(call));
        }
        tokio::spawn(call.run());
    }
    let (decision, call) = match open(gateway, names, None) {
        Ok(mut call) => (decide(&mut call).await, Some(call)),
        Err(refusal) => (refusal, None),
    };
    let cheapest =
        settings.cheapest.as_ref().filter(|_| may_try && settings.token_service.is_none());
    (
        Decision {
            offer: cheapest.and_then(|cheapest| cheapest(names[2], failed)).map(Box::new),
            ..decision
        },
        call,
    )
}

/// Answers the dialplan. A call comes back if there is, or may be, a session to settle.
pub(super) async fn admit(gateway: &Arc<Gateway>, question: &Question) -> (Decision, Option<Call>) {
    let Question { channel, called, .. } = question;
    if called == BALANCE {
        return (balance(gateway, question).await.unwrap_or_else(|error| error), None);
    }
    let (mut user, mut call, last) = (String::new(), None, gateway.board().end_ask(channel));
    let failed = last.as_ref().filter(|last| !last.is_used && are_alike(&last.called, called));
    let mut providers = failed.map(|last| last.providers.clone()).unwrap_or_default();
    let mut decision = if gateway.settings.emergency.contains(called) {
        Decision { result: "granted", ..Decision::error("an emergency call") }
    } else if let Some(payer) = payer::find(gateway, question, last.as_ref()).await {
        user = payer;
        // The last call may hold all the money.
        if let Some(last) = &last {
            payer::heard(|| ((), !gateway.board().has_call(&last.session))).await;
        }
        let decision;
        (decision, call) = place(gateway, [channel, &user, called], &providers).await;
        decision
    } else {
        Decision::error(NOT_CONNECTED)
    };
    let Decision { result, reason, seconds, .. } = decision;
    tracing::info!(channel, user, called, result, reason, seconds, "call");
    providers.extend(decision.offer.as_deref().map(|[provider, ..]| provider.clone()));
    // The dialplan must not keep the last one. An emergency call takes the trunk that the operator has tried.
    if gateway.settings.cheapest.is_some() || gateway.settings.token_service.is_some() {
        decision.offer.get_or_insert_default();
    }
    let session = call.as_ref().map(|call| call.session().into()).unwrap_or_default();
    let mut board = gateway.board();
    board.note_ask(
        channel,
        Ask { session, user, called: called.clone(), providers, ..Ask::default() },
    );
    decision.limits_caller = (seconds > 0 || last.is_some()) && !board.is_leg(channel);
    (decision, call)
}

async fn payer_of(gateway: &Gateway, dial: &Dial) -> Option<String> {
    let user_of = async |channel: &str| {
        Some(gateway.ami.variable(channel, "TARIFFA_USER").await?.unwrap_or_default())
    };
    if let Some(by) = dial.by.clone() {
        let (user, payer) =
            (user_of(&by).await?, gateway.ami.variable(&by, "TARIFFA_PAYER").await?);
        let question = Question { channel: by, user, called: dial.called.clone(), payer };
        let found = payer::find(gateway, &question, None).await?;
        if !found.is_empty() {
            return Some(found);
        }
    }
    user_of(&dial.leg).await.filter(|user| !user.is_empty())
}

/// Charges a dial that is under way, or hangs it up.
pub(super) async fn admit_unasked(gateway: &Arc<Gateway>, dial: Dial) {
    tokio::time::sleep(payer::EVENT_LAG).await;
    let Dial { leg: channel, called, .. } = &dial;
    let marked = gateway.ami.variable(channel, "TARIFFA_EMERGENCY").await.flatten();
    let is_emergency =
        gateway.settings.emergency.iter().chain(&marked).any(|own| leads_to(called, own));
    if is_emergency || !gateway.board().is_unclaimed(channel) {
        return;
    }
    let user = match dial.user.clone() {
        None => payer_of(gateway, &dial).await,
        known => known,
    };
    let Some(user) = user else {
        return tracing::warn!(
            channel,
            called,
            "nobody pays for this call on a trunk: it has no TARIFFA_USER"
        );
    };
    let (Decision { result, reason, seconds, .. }, call) =
        match open(gateway, [channel, &user, called], None) {
            Ok(mut call) => {
                call.take_ringing();
                (decide(&mut call).await, Some(call))
            }
            Err(refusal) => (refusal, None),
        };
    tracing::info!(channel, user, called, result, reason, seconds, "call without a question");
    if result != "granted" {
        gateway.ami.hang_up(channel).await;
    }
    if let Some(call) = call {
        call.run().await;
    }
}

#[cfg(test)]
mod tests {
    use super::hundredths;

    #[test]
    fn a_balance_is_cut_to_two_decimals() {
        let told = [(17, 0), (12_999, -3), (-5, -1), (-1, -6), (3, 2), (1, 99)].map(hundredths);
        assert_eq!(
            told.map(Option::unwrap_or_default),
            ["17.00", "12.99", "-0.50", "0.00", "300.00", ""]
        );
    }
}
