//! Answers for emergency services when the books give none: the store is down, slow or overloaded.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use hashlink::LruCache;

use crate::aggregator::emergency;
use crate::ledger::Result;
use crate::model::{Conditions, CreditReply, CreditRequest, RequestKind, SessionId};
use crate::rating::{Emergency, PriceList};

/// Sessions whose later requests are known for emergencies, though they no longer name the number.
const SESSIONS: usize = 100_000;

#[derive(Debug)]
pub(crate) struct Emergencies {
    exist: AtomicBool,
    known: Mutex<(Vec<Emergency>, LruCache<SessionId, Conditions>)>,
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

    /// What a request is answered in any case, if it is for an emergency service.
    pub(crate) fn fallback(&self, request: &CreditRequest) -> Option<CreditReply> {
        let mut known =
            self.exist().then(|| self.known.lock().unwrap_or_else(PoisonError::into_inner))?;
        let ((all, sessions), is_event) =
            (&mut *known, matches!(request.kind, RequestKind::Event(_)));
        let mut earlier = (!is_event).then(|| sessions.remove(&request.session)).flatten();
        earlier.iter_mut().for_each(|own| _ = own.update(&request.conditions));
        let reply = emergency::fallback(
            request,
            earlier.as_ref().unwrap_or(&request.conditions),
            (all, self.validity),
        );
        let goes_on = !is_event && request.kind != RequestKind::Termination;
        if let Some(conditions) = earlier
            .or_else(|| reply.as_ref().map(|_| request.conditions.clone()))
            .filter(|_| goes_on)
        {
            sessions.insert(request.session.clone(), conditions);
        }
        reply
    }

    /// The answer of the books, if it comes in time and refuses nothing.
    pub(crate) async fn or(
        fallback: CreditReply,
        answer: impl Future<Output = Result<CreditReply>>,
    ) -> CreditReply {
        let cause = match tokio::time::timeout(Self::PATIENCE, answer).await {
            Ok(Ok(reply)) if reply.refusal.is_none() => return reply,
            Ok(Ok(reply)) => format!("{:?}", reply.refusal),
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer came in time".into(),
        };
        tracing::warn!(cause, "an emergency service is granted, and may have no record");
        fallback
    }
}
