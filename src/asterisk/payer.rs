//! Who pays for a leg: whoever has caused it.

use std::time::Duration;

use super::Gateway;
use super::numbers::{are_alike, number_in};
use super::switchboard::{Ask, Hop, Transfer};

/// How long an event may be behind the dialplan that it has started.
pub(super) const EVENT_LAG: Duration = Duration::from_millis(100);

/// Where Asterisk names the channel that has sent another into the dialplan; the latest cause first.
const BLIND: &str = "BLINDTRANSFER";
const CAUSES: [&str; 3] = [BLIND, "FORWARDERNAME", "TRANSFERERNAME"];

/// What a channel's dialplan says.
pub(super) struct Question {
    pub(super) channel: String,
    pub(super) user: String,
    pub(super) called: String,
    /// `TARIFFA_PAYER`. Dialplans of the first release do not even set it to nothing.
    pub(super) payer: Option<String>,
}

/// The name of a channel that has transferred or forwarded, and the number that it sent the call to.
struct Cause {
    by: String,
    target: Option<String>,
}

/// What `look` gives once it says that it is sure, or after a busy Asterisk's events must have come.
pub(super) async fn heard<T>(look: impl Fn() -> (T, bool)) -> T {
    for _ in 0..50 {
        if let (found, true) = look() {
            return found;
        }
        tokio::time::sleep(EVENT_LAG / 10).await;
    }
    look().0
}

async fn cause_among(gateway: &Gateway, path: &[Hop]) -> Option<Option<Cause>> {
    for hop in path {
        for variable in CAUSES {
            let by = gateway.ami.variable(&hop.id, variable).await?.unwrap_or_default();
            let mut transfer = None;
            if by.is_empty() {
                continue;
            } else if variable == BLIND {
                tokio::time::sleep(EVENT_LAG).await;
                transfer = heard(|| {
                    let transfer = gateway.board().transfer_of(&hop.id);
                    (transfer.clone(), transfer.is_some())
                })
                .await;
            }
            let target = match transfer {
                // Asterisk sets it on the one who transfers too.
                Some(Transfer::Made) => continue,
                Some(Transfer::To(number)) => Some(number),
                None => number_in(&hop.name).map(String::from),
            };
            return Some(Some(Cause { by, target }));
        }
    }
    Some(None)
}

/// The user of the phone behind a channel, which may have hung up. Empty if it has none.
async fn owner(gateway: &Gateway, channel: &str) -> Option<String> {
    let endpoint = channel.strip_prefix("PJSIP/").and_then(|name| name.rsplit_once('-'));
    let found = match endpoint {
        // The channel itself may have inherited the user of whoever called it.
        Some((name, _)) if !name.contains([',', '(', ')', '$']) => {
            let mut user = None;
            for inherited in ["", "_", "__"] {
                let key = format!("PJSIP_ENDPOINT({name},{inherited}TARIFFA_USER)");
                user = user.or(gateway.ami.variable("", &key).await?.filter(|own| !own.is_empty()));
            }
            user
        }
        _ if channel.is_empty() => None,
        _ => gateway.ami.variable(channel, "TARIFFA_USER").await?,
    };
    Some(found.unwrap_or_default())
}

/// Empty if that is nobody with an identity. `None` if Asterisk does not answer. `last` is the
/// channel's question before this one.
pub(super) async fn find(
    gateway: &Gateway,
    question: &Question,
    last: Option<&Ask>,
) -> Option<String> {
    let failed = last.filter(|last| !last.is_used && are_alike(&last.called, &question.called));
    let mut named = question.payer.iter().chain(failed.map(|failed| &failed.user));
    if let Some(named) = named.find(|named| !named.is_empty()).cloned() {
        return Some(named);
    }
    let path = heard(|| {
        let (path, is_open) = gateway.board().path_to(&question.channel);
        (path, !is_open)
    })
    .await;
    let Some(Cause { by, target }) = cause_among(gateway, &path).await? else {
        return Some(question.user.clone());
    };
    // Dialplans of the first release forward by setting another user.
    if question.payer.is_none()
        && target.is_some_and(|target| !are_alike(&target, &question.called))
        && !question.user.is_empty()
        && question.user != owner(gateway, &path.last()?.name).await?
    {
        return Some(question.user.clone());
    }
    let owner = owner(gateway, &by).await?;
    Some(if owner.is_empty() && question.payer.is_none() { question.user.clone() } else { owner })
}
