//! A refusal or a cut-off, as it is kept for whoever asks why a call did not work.

use minicbor::{Decode, Encode};
use serde::Serialize;
use utoipa::ToSchema;

use super::holdings::Holdings;
use super::session::Session;
use crate::balance::{Account, Cause, Funds, Reason};
use crate::model::{
    AccountId, Action, Conditions, CreditReply, CreditRequest, Identity, Pattern, Refusal,
    RequestKind, Serial, ServiceKey, SessionId, Text, Time,
};

/// Identities of one request that it can be found by.
const IDENTITIES: usize = 2;

#[derive(Debug, Clone, Encode, Decode, Serialize, ToSchema)]
#[schema(as = Refusal)]
pub(crate) struct Refused {
    #[n(0)]
    pub(crate) id: Serial,
    #[n(1)]
    pub(crate) time: Time,
    /// Null if nobody has the identity.
    #[n(2)]
    pub(crate) account: Option<AccountId>,
    /// By which the request named the subscriber.
    #[n(3)]
    pub(crate) identities: Vec<Identity>,
    #[n(4)]
    #[schema(value_type = Option<String>)]
    pub(crate) called: Option<Text>,
    #[n(5)]
    #[schema(value_type = Option<String>)]
    pub(crate) service: Option<Text>,
    #[n(6)]
    pub(crate) rating_group: Option<u32>,
    #[n(7)]
    pub(crate) session: SessionId,
    /// The session had been running.
    #[n(8)]
    pub(crate) cut_off: bool,
    #[n(9)]
    #[serde(flatten)]
    pub(crate) cause: Cause,
    /// In a flood, one entry stands for so many, of which it shows the last.
    #[n(10)]
    pub(crate) count: u64,
}

/// Whose accounts, lists or limits have led to a refusal.
fn cause_in(
    refusal: Refusal,
    funds: &Funds<'_>,
    identities: &[Identity],
    called: Option<&str>,
) -> Option<Cause> {
    let usual = funds.usual.accounts().map(|id| funds.accounts.get(id));
    // Sponsors and the reseller come last.
    let mut all = usual.into_iter().chain(funds.accounts.parties.iter().map(|own| &*own.account));
    let by = |reason, account: &Account| Cause::new(reason, Some(&account.id));
    let fraud = funds.shortage.as_deref().filter(|own| own.reason == Reason::Fraud);
    let at_home = || funds.home.as_ref().map(|_| by(Reason::HomeRefused, usual[1]));
    match refusal {
        Refusal::NoCredit => funds.shortage.as_deref().cloned().or_else(|| {
            let busy = usual.into_iter().find(|own| own.is_busy());
            Some(busy.map_or(by(Reason::NoFunds, usual[1]), |own| {
                by(Reason::MaxSessions, own).with(own.profile.max_sessions)
            }))
        }),
        Refusal::Barred if fraud.is_some() => fraud.cloned(),
        Refusal::Suspended if funds.blocks(identities) => Some(by(Reason::Blocked, usual[0])),
        Refusal::Suspended => all
            .find_map(|own| Some(by(Reason::Suspended, own).with(own.suspension()?.reason)))
            .or_else(at_home),
        Refusal::Barred => all
            .find(|own| called.is_some_and(|called| own.profile.bars_number(called)))
            .map(|own| {
                let fits = |pattern: &&Pattern| {
                    !pattern.text().starts_with('!')
                        && Pattern::list_has(std::slice::from_ref(pattern), called)
                };
                by(Reason::Barred, own)
                    .with(own.profile.barred.iter().flatten().find(fits).map(Pattern::text))
            }),
        _ => None,
    }
}

impl Refused {
    /// `None` for what keeps nobody from a call. It has yet to get its id.
    pub(crate) fn new(
        refusal: Refusal,
        session: &SessionId,
        (identities, called): (&[Identity], Option<&Text>),
        holdings: Option<&Holdings<'_>>,
        time: Time,
    ) -> Option<Self> {
        let plain = match refusal {
            Refusal::NoCredit => Reason::NoFunds,
            Refusal::Suspended => Reason::Stopped,
            Refusal::Barred => Reason::BarredByTariff,
            Refusal::UnknownUser => Reason::UnknownUser,
            Refusal::NoTariff => Reason::NoTariff,
            Refusal::TooMany => Reason::TooMany,
            Refusal::Unreachable => Reason::HomeUnreachable,
            Refusal::PaymentRefused => Reason::PaymentRefused,
            Refusal::NoTicket => Reason::NoTicket,
            Refusal::UnknownSession
            | Refusal::NotCharged
            | Refusal::NotRefundable
            | Refusal::NumberUsed => return None,
        };
        let cause = holdings
            .and_then(|own| cause_in(refusal, &own.funds, identities, called.map(Text::as_str)));
        Some(Self {
            id: Serial::default(),
            time,
            account: holdings.map(|own| own.subscriber.account()),
            identities: identities.iter().take(IDENTITIES).cloned().collect(),
            called: called.cloned(),
            service: None,
            rating_group: None,
            session: session.clone(),
            cut_off: false,
            cause: cause.unwrap_or(Cause::new(plain, None)),
            count: 1,
        })
    }

    pub(crate) fn of_account(self, account: AccountId) -> Self {
        Self { account: Some(account), ..self }
    }

    /// For the first service that a `reply` refuses, or else for what has `cut_off` the session.
    pub(crate) fn of(
        request: &CreditRequest,
        (reply, cut_off): (&CreditReply, Option<Refusal>),
        session: &Session,
        holdings: Option<&Holdings<'_>>,
        time: Time,
    ) -> Option<Self> {
        let service = reply
            .services
            .iter()
            .find(|own| own.refusal.is_some_and(|own| own != Refusal::NotCharged));
        let ends = request.kind == RequestKind::Termination;
        let refusal =
            service.and_then(|own| own.refusal).or(reply.refusal).filter(|_| !ends).or(cut_off)?;
        let is_event = matches!(request.kind, RequestKind::Event(_));
        if request.offline || (is_event && request.kind != RequestKind::Event(Action::Debit)) {
            return None;
        }
        let (named, known) = (
            &request.conditions,
            if is_event { &Conditions::default() } else { &session.conditions },
        );
        let identities =
            if request.identities.is_empty() { &session.identities } else { &request.identities };
        let line = session
            .lines
            .iter()
            .filter(|_| !is_event)
            .find(|own| own.short || session.lines.len() == 1);
        let refused = Self::new(
            refusal,
            &request.session,
            (identities, named.called.as_ref().or(known.called.as_ref())),
            holdings,
            time,
        )?;
        let was_running = |key: &ServiceKey| {
            session.services.iter().any(|own| own.key == *key && !own.grant.size.is_zero())
        };
        Some(Self {
            service: line
                .map(|own| own.purpose.service.id.clone())
                .or(named.service.as_deref().map(Text::from)),
            rating_group: service.and_then(|own| own.key.rating_group),
            cut_off: !is_event
                && (cut_off.is_some() || service.is_some_and(|own| was_running(&own.key))),
            ..refused
        })
    }
}
