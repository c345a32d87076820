//! The demands that the engine has for clients, on their way to the node that can deliver them.

use std::pin::Pin;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::{Engine, Errand, Response};

/// Demands that may be on their way to clients at once; as many again may wait.
const IN_FLIGHT: usize = 1024;

/// Sends a demand from this node.
pub(super) type Courier =
    Arc<dyn Fn(Errand) -> Pin<Box<dyn Future<Output = Response> + Send>> + Send + Sync>;

pub(crate) struct Errands(mpsc::Receiver<Errand>);

impl Errands {
    pub(super) fn channel() -> (mpsc::Sender<Errand>, Self) {
        let (to_send, errands) = mpsc::channel(IN_FLIGHT);
        (to_send, Self(errands))
    }

    /// Hands each to `send`, here or on another node, and tells the engine what came of it.
    pub(crate) async fn run<F: Future<Output = Response> + Send + 'static>(
        mut self,
        engine: Engine,
        send: impl Fn(Errand) -> F + Send + Sync + 'static,
    ) {
        let courier: Courier = Arc::new(move |errand| Box::pin(send(errand)));
        if let Some(cluster) = engine.cluster() {
            let _ = cluster.courier.set(courier.clone());
        }
        let mut under_way = tokio::task::JoinSet::new();
        while let Some(errand) = self.0.recv().await {
            while under_way.try_join_next().is_some() {}
            if under_way.len() >= IN_FLIGHT {
                under_way.join_next().await;
            }
            let (engine, response) = (engine.clone(), courier(errand.clone()));
            under_way.spawn(async move {
                let response = match (response.await, engine.cluster()) {
                    (Response::NoConnection, Some(cluster)) => cluster.pass_on(&errand).await,
                    (response, _) => response,
                };
                if matches!(response, Response::Taken | Response::UnknownSession) {
                    let _ = engine.responded(errand, response).await;
                }
            });
        }
    }
}
