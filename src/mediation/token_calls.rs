//! Token calls that a switch drives by Credit-Control. Each grant is a token from the payer's account.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::oneshot;

use super::request;
use crate::aggregator::{CallOrder, CallView, Provider};
use crate::diameter::{Avp, Fault, avp};
use crate::engine::Engine;
use crate::federation::{Federation, NewCall};
use crate::ledger::{LedgerError, Reader, Result, Token, commands};
use crate::model::{
    AccountId, CreditReply, CreditRequest, Grant, Refusal, RequestKind, ServiceReply, SessionId,
    Unit, Units,
};
use crate::payment;

/// The seconds that a token is for, unless the switch asks for others.
const INTERVAL: Units = Units(60);
/// Providers that one request may name as failed.
const FAILED: usize = 16;

/// The latest request of each call that is not answered, which tells the next one when it is.
#[derive(Default)]
pub(super) struct Turns(Mutex<HashMap<SessionId, oneshot::Receiver<()>>>);

impl Turns {
    /// Runs the requests of one call in the order of these calls, since each may wait for a partner.
    pub(super) fn run(
        self: &Arc<Self>,
        request: TokenRequest,
        (federation, engine): (Arc<Federation>, Engine),
    ) -> impl Future<Output = Result<CreditReply>> + use<> {
        let (turns, id, (done, next)) =
            (self.clone(), request.request.session.clone(), oneshot::channel());
        let before =
            turns.0.lock().unwrap_or_else(PoisonError::into_inner).insert(id.clone(), next);
        async move {
            if let Some(before) = before {
                let _ = before.await;
            }
            let (reply, _) = (request.run(&federation, &engine).await, done.send(()));
            let mut all = turns.0.lock().unwrap_or_else(PoisonError::into_inner);
            if all.get_mut(&id).is_some_and(|latest| latest.try_recv().is_ok()) {
                all.remove(&id);
            }
            reply
        }
    }
}

pub(super) struct TokenRequest {
    request: CreditRequest,
    service: String,
    failed: Vec<String>,
}

impl TokenRequest {
    pub(super) fn read(call: Avp<'_>, request: CreditRequest) -> std::result::Result<Self, Fault> {
        if request.offline
            || request.services.len() > 1
            || matches!(request.kind, RequestKind::Event(_))
        {
            return Err(Fault::invalid(call, "a token call is a session with one service"));
        }
        let service = request::text(call.group().require(avp::TOKEN_CALL_SERVICE)?)?;
        Ok(Self {
            request,
            service,
            failed: call.group().at_most(avp::FAILED_PROVIDER, FAILED, request::text)?,
        })
    }

    async fn open(&self, id: SessionId, federation: &Federation, engine: &Engine) -> Result<()> {
        let Self { request, service, failed } = self;
        let identities = request.identities.clone();
        let find = move |reader: Reader| {
            identities.iter().find_map(|own| reader.account_of(own).transpose()).transpose()
        };
        let payer = engine.read(find).await?.ok_or(LedgerError::NoAccount(AccountId::nobody()))?;
        if payer.blocks(&request.identities) {
            return Err(LedgerError::Refused(Refusal::Suspended, "the identity is blocked".into()));
        }
        let provider =
            |service: &str| Provider { account: AccountId::nobody(), service: service.into() };
        let order = CallOrder {
            id,
            payer: payer.id,
            called: request.conditions.called.as_deref().unwrap_or_default().into(),
            home: provider(service),
            foreign: provider(""),
            interval: self.asked().filter(|own| !own.is_zero()).unwrap_or(INTERVAL),
        };
        federation
            .open_call(NewCall {
                order,
                expected: NewCall::EXPECTED,
                failed: failed.clone(),
                is_drawn: true,
            })
            .await
            .map(drop)
    }

    /// The seconds that it asks for, if it asks.
    fn asked(&self) -> Option<Units> {
        let CreditRequest { services, multiple, kind, .. } = &self.request;
        let always = (!multiple || *kind == RequestKind::Initial).then(Units::default);
        services.first().and_then(|own| own.asked).map(|own| own.seconds).or(always)
    }

    /// The call as it stands afterwards, and why it could not be paid further.
    async fn apply(
        &self,
        federation: &Federation,
        engine: &Engine,
    ) -> Result<(CallView, Option<Refusal>)> {
        let (request, id) = (&self.request, self.request.session.of_service(&AccountId::switch()));
        let used = request.services.first().and_then(|own| own.used).unwrap_or_default().seconds;
        match request.kind {
            RequestKind::Termination => {
                return Ok((payment::end_call(engine, id, used).await?, None));
            }
            RequestKind::Initial => self.open(id.clone(), federation, engine).await?,
            _ => {}
        }
        match federation
            .extend_call(id.clone(), Token::Drawn(request.number, used, self.asked()))
            .await
        {
            Ok(call) => Ok((call, None)),
            Err(error) => Ok((engine.run(commands::token_call(id)).await?, Some(refusal(error)?))),
        }
    }

    async fn run(self, federation: &Federation, engine: &Engine) -> Result<CreditReply> {
        let ends = self.request.kind == RequestKind::Termination;
        let (mut reply, mut grant) =
            (CreditReply { multiple: self.request.multiple, ..CreditReply::default() }, None);
        match self.apply(federation, engine).await {
            // A termination that follows a refusal is accepted.
            Err(LedgerError::NotFound(_)) if ends => {}
            Err(error) => reply.refusal = Some(refusal(error)?),
            Ok((call, _)) if ends => reply.cost = Some(call.home + call.foreign),
            Ok((call, _)) if call.ended => reply.refusal = Some(Refusal::UnknownSession),
            Ok(_) if self.asked().is_none() => {}
            Ok((call, refusal)) if call.seconds == call.used => {
                reply.refusal = refusal.or(Some(Refusal::NoCredit))
            }
            Ok((CallView { seconds, used, is_last, provider, route, .. }, refusal)) => {
                let (units, tariff_change) = (seconds - used, None);
                let validity_seconds = units.0.try_into().ok();
                grant = Some(Grant {
                    unit: Unit::Second,
                    units,
                    last: refusal.map_or(is_last, |own| own != Refusal::Unreachable),
                    validity_seconds,
                    tariff_change,
                });
                reply.breakout = provider.zip(route).map(Box::new);
            }
        }
        let key = self.request.services.first().map(|own| own.key.clone()).unwrap_or_default();
        reply.services = vec![ServiceReply { grant, ..ServiceReply::bare(&key, reply.refusal) }];
        Ok(reply)
    }
}

/// Gives back an error that is the server's own.
fn refusal(error: LedgerError) -> Result<Refusal> {
    match error {
        LedgerError::NoAccount(_) => Ok(Refusal::UnknownUser),
        LedgerError::NotFound(_) | LedgerError::Conflict(_) => Ok(Refusal::UnknownSession),
        LedgerError::NoCredit(_) => Ok(Refusal::NoCredit),
        LedgerError::Partner(_) => Ok(Refusal::Unreachable),
        LedgerError::Refused(refusal, _) => Ok(refusal),
        LedgerError::Invalid(_) => Ok(Refusal::NoTariff),
        other => Err(other),
    }
}
