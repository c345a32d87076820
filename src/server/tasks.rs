//! The server's background work, which stops together.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// How long peers and HTTP clients get to finish when the server stops.
const STOP_PATIENCE: Duration = Duration::from_secs(5);

/// What runs beside the engine, until `stop` is cancelled.
#[derive(Default)]
pub(super) struct Tasks {
    running: JoinSet<()>,
    pub(super) stop: CancellationToken,
}

impl Tasks {
    /// For work that watches `stop` itself.
    pub(super) fn spawn(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        self.running.spawn(work);
    }

    pub(super) fn until_stopped(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        let stop = self.stop.clone();
        self.spawn(async move { stop.run_until_cancelled(work).await.unwrap_or(()) });
    }

    pub(super) async fn finish(self) {
        self.stop.cancel();
        let _ = tokio::time::timeout(STOP_PATIENCE, self.running.join_all()).await;
    }
}
