//! Answers for emergency services when the books give none: the store is down, slow or overloaded.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use hashlink::LruCache;

use crate::aggregator::emergency;
use crate::ledger::Result;
use crate::model::{
    Conditions, CreditReply, CreditRequest, Identity, RequestKind, ServiceRequest, SessionId,
};
use crate::rating::{Emergency, PriceList};

/// Sessions whose later requests are known for emergencies, though they no longer name the number.
const SESSIONS: usize = 100_000;

/// What the requests of a session have said, since one was for an emergency `service`.
#[derive(Debug)]
struct Known {
    conditions: Conditions,
    identities: Vec<Identity>,
    service: ServiceRequest,
}

#[derive(Debug)]
pub(crate) struct Emergencies {
    exist: AtomicBool,
    known: Mutex<(Vec<Emergency>, LruCache<SessionId, Known>)>,
    validity: Duration,
}

impl Emergencies {
    /// How long such a request waits for the books.
    const PATIENCE: Duration = Duration::from_secs(1);

    /// `validity` is that of a grant.
    pub(crate) fn new(validity: Duration) -> Self {
        Self { exist: false.into(), known: (Vec::new(), LruCache::new(SESSIONS)).into(), validity }
    }

    /// Takes those of a new catalog.
    pub(crate) fn follow(&self, prices: &PriceList) {
        self.known.lock().unwrap_or_else(PoisonError::into_inner).0.clone_from(&prices.emergencies);
        self.exist.store(!prices.emergencies.is_empty(), Ordering::Relaxed);
    }

    pub(super) fn exist(&self) -> bool {
        self.exist.load(Ordering::Relaxed)
    }

    /// What a request is answered in any case, if it or its session is for an emergency service. It
    /// is then given all that the books need, should they have missed the session's start.
    pub(crate) fn fallback(&self, request: &mut CreditRequest) -> Option<CreditReply> {
        let mut known =
            self.exist().then(|| self.known.lock().unwrap_or_else(PoisonError::into_inner))?;
        let (all, sessions) = &mut *known;
        if let RequestKind::Event(_) = request.kind {
            emergency::first_of(request, &request.conditions, all)?;
            return emergency::fallback(request, &request.conditions, (all, self.validity));
        }
        let earlier = (!request.offline).then(|| sessions.remove(&request.session)).flatten();
        let own = match earlier.filter(|_| request.kind != RequestKind::Initial) {
            Some(mut own) => {
                own.conditions.update(&request.conditions);
                Known {
                    service: emergency::first_of(request, &own.conditions, all)
                        .unwrap_or(own.service),
                    ..own
                }
            }
            None => Known {
                service: emergency::first_of(request, &request.conditions, all)?,
                conditions: request.conditions.clone(),
                identities: request.identities.clone(),
            },
        };
        let reply = Emergency::find(all, &own.service, &own.conditions)
            .and_then(|_| emergency::fallback(request, &own.conditions, (all, self.validity)));
        if reply.is_some() {
            request.emergency = Some(own.conditions.clone().into());
            if request.identities.is_empty() {
                request.identities.clone_from(&own.identities);
            }
        }
        sessions.insert(request.session.clone(), own);
        reply
    }

    /// The answer of the books, if it comes in time and refuses no emergency service.
    pub(crate) async fn or(
        fallback: CreditReply,
        answer: impl Future<Output = Result<CreditReply>>,
    ) -> CreditReply {
        let has_grant = fallback.services.iter().any(|own| own.grant.is_some());
        let cause = match tokio::time::timeout(Self::PATIENCE, answer).await {
            Ok(Ok(reply)) if reply.refusal.is_none() || !has_grant => return reply,
            Ok(Ok(reply)) => format!("{:?}", reply.refusal),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer came in time".into(),
        };
        tracing::warn!(cause, "an emergency service is granted, and may have no record");
        fallback
    }
}
