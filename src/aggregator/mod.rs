//! The Charge Aggregator: it decides on each request, follows sessions and writes charge records.
//!
//! [`charge`] and [`abandon`] are the main ways in. They change a [`Session`] and a wallet, and
//! return what else is to be stored. They do no I/O, read no clock and cannot fail. [`Audit`]
//! proves afterwards that the stored results add up.

mod audit;
mod composite;
mod event;
mod exchange;
mod fees;
mod grant;
mod membership;
mod record;
mod refund;
mod service;
mod session;
mod summons;
mod tab;
mod token_call;

use std::time::Duration;

pub(crate) use audit::{Audit, AuditReport};
pub(crate) use composite::{Composite, CompositeView};
pub(crate) use fees::{Seller, Unsold};
pub(crate) use membership::sponsor_for;
pub(crate) use record::{Record, RecordLine};
pub(crate) use session::{Answer, Session, Summary};
pub(crate) use summons::{Demand, Summons};
pub(crate) use token_call::{CallOrder, CallView, TokenCall};

use crate::balance::{Account, Overuse, Wallet};
use crate::model::{
    AccountId, Amount, Conditions, CreditReply, CreditRequest, Refusal, RequestKind, Serial,
    ServiceKey, Time, Units,
};
use crate::rating::{Choice, Facts, PriceList};

/// The operator's settings for charging.
#[derive(Debug, Clone, Default)]
pub(crate) struct Policy {
    /// How long a grant is good for.
    pub(crate) validity: Duration,
    /// How long a session may be silent.
    pub(crate) session_timeout: Duration,
    /// How long an answer is kept for duplicates.
    pub(crate) memory: Duration,
    pub(crate) overuse: Overuse,
    /// Sessions that one user may have open.
    pub(crate) max_sessions: u32,
    /// How long charge records are kept, if not for ever.
    pub(crate) retention: Option<Duration>,
    /// A refund must name its debit.
    pub(crate) named_refunds_only: bool,
    /// The balances that the webhook is told of. `None` if there is no webhook.
    pub(crate) thresholds: Option<Vec<Amount>>,
    /// How long a token call waits for news after its last paid second.
    pub(crate) call_grace: Duration,
}

/// All that a decision may depend on beside the request, the session and the wallet.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(crate) now: Time,
    pub(crate) policy: &'a Policy,
    /// The version of the price list that [`Session::version_for`] names.
    pub(crate) version: u64,
    pub(crate) prices: &'a PriceList,
    /// The id for a charge record, should one be needed.
    pub(crate) serial: Serial,
}

#[derive(Debug, Default)]
pub(crate) struct Outcome {
    pub(crate) reply: CreditReply,
    /// A new charge record, or the session's record again after late usage.
    pub(crate) record: Option<Record>,
    /// An older answer that the session no longer holds itself.
    pub(crate) spilled: Option<Answer>,
    /// How many reports were set aside as a client's fault.
    pub(crate) disputes: u64,
    /// A service got less than it could have had with more funds, and not because we had asked.
    pub(crate) short: bool,
}

/// Applies a request that is not a duplicate. `wallet` is `None` if the user is unknown;
/// `composites` are the user's.
pub(crate) fn charge(
    request: &CreditRequest,
    session: &mut Session,
    mut wallet: Option<&mut Wallet>,
    composites: &mut [Composite],
    context: Context<'_>,
) -> Outcome {
    let mut outcome = match request.kind {
        RequestKind::Event(action) => {
            event::charge(request, action, wallet.as_deref_mut(), composites, context)
        }
        _ => exchange::charge(request, session, wallet.as_deref_mut(), composites, context),
    };
    outcome.reply.balance = wallet
        .filter(|wallet| wallet.payer().id.partner().is_none())
        .map(|wallet| wallet.payer().balance());
    session.debit = outcome.reply.debit.or(session.debit);
    answered(request, session, outcome, context)
}

/// Applies a refund that names its debit. That is `None` if it is unknown, or another user's.
pub(crate) fn refund(
    request: &CreditRequest,
    session: &mut Session,
    debit: Option<(&mut Record, &mut Wallet)>,
    context: Context<'_>,
) -> Outcome {
    answered(request, session, refund::refund(request, debit, context), context)
}

fn answered(
    request: &CreditRequest,
    session: &mut Session,
    mut outcome: Outcome,
    context: Context<'_>,
) -> Outcome {
    outcome.reply.multiple = request.multiple;
    outcome.spilled = session.remember(request.number, &outcome.reply);
    session.heard = context.now;
    outcome
}

/// Ends an open session whose client has fallen silent, or has `lost` it.
pub(crate) fn abandon(
    session: &mut Session,
    lost: bool,
    wallet: &mut Wallet,
    composites: &mut [Composite],
    context: Context<'_>,
) -> Option<Record> {
    session.close(if lost { session::State::Lost } else { session::State::TimedOut }, wallet);
    session.heard = context.now;
    session.part_from(composites, wallet, context.prices);
    session.record(wallet, context)
}

/// Charges `units` at once, whatever the funds, as a session that starts now would be charged.
/// `None` if that is beyond the limits.
pub(crate) fn quote(
    choice: Choice,
    called: Option<&str>,
    units: Units,
    wallet: &mut Wallet,
    context: Context<'_>,
) -> Option<Vec<RecordLine>> {
    let occasion =
        service::Occasion { context, called, at: context.now, immediate: true, visit: None };
    let mut service = service::ServiceUse::new(ServiceKey::default(), choice, wallet, occasion);
    service.consume(units, wallet, occasion).then(|| service.lines(context.prices))
}

/// What a call of that length costs anyone, by the service with that id or else the first that fits.
pub(crate) fn price_call(
    prices: &PriceList,
    service: Option<&str>,
    called: &str,
    at: Time,
    seconds: Units,
) -> Result<Amount, Refusal> {
    let conditions = Conditions {
        called: Some(called.into()),
        service: service.map(String::from),
        ..Conditions::default()
    };
    let facts = Facts {
        key: &ServiceKey::default(),
        conditions: &conditions,
        qos_class: None,
        plan: None,
        started: at,
        counts: None,
    };
    let service = prices.service_for(facts)?;
    let choice = prices.choose_terms(service, prices.service(service).tariff, facts)?;
    if prices.tariffs[choice.tariff].unit != crate::model::Unit::Second {
        return Err(Refusal::NoTariff);
    }
    let context = Context {
        now: at,
        policy: &Policy::default(),
        version: 0,
        prices,
        serial: Serial::default(),
    };
    let mut wallet = Wallet::of(Account::new(AccountId::nobody(), at), at);
    let lines =
        quote(choice, Some(called), seconds, &mut wallet, context).ok_or(Refusal::NoTariff)?;
    Ok(lines.iter().map(|line| line.rated.amount).sum())
}
