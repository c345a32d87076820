//! Server-initiated requests, on their way to the node that can deliver them.

use std::sync::Arc;

use tokio::sync::mpsc;

use super::Engine;
use super::partitions::Deliver;
use crate::ledger::{Response, ServerRequest, commands};

impl Engine {
    /// Hands each to `send`, here or on another node, and tells its ledger what came of it.
    pub(crate) async fn deliver<F: Future<Output = Response> + Send + 'static>(
        self,
        mut requests: mpsc::UnboundedReceiver<ServerRequest>,
        send: impl Fn(ServerRequest) -> F + Send + Sync + 'static,
    ) {
        let deliver: Deliver = Arc::new(move |request| Box::pin(send(request)));
        if let Some(cluster) = self.cluster() {
            cluster.deliver_by(deliver.clone());
        }
        let mut under_way = tokio::task::JoinSet::new();
        while let Some(request) = requests.recv().await {
            while under_way.try_join_next().is_some() {}
            let (engine, response) = (self.clone(), deliver(request.clone()));
            under_way.spawn(async move {
                let response = match (response.await, engine.cluster()) {
                    (Response::NoConnection, Some(cluster)) => cluster.pass_on(&request).await,
                    (response, _) => response,
                };
                engine.submit(commands::responded(request, response), drop).await;
            });
        }
    }
}
