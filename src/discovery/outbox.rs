//! What waits to be written to one TCP connection, which all subscribers behind a proxy may share.
//!
//! Nothing is dropped. A request is taken only once there is a [`Place`] for its response, and a
//! NOTIFY waits in its subscription while the [`Outbox`] is busy.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// Requests whose responses are not yet written. With more, the connection is not read.
const RESPONSES: usize = 32;
/// Bytes of our own requests that may wait. The last of them may go beyond that.
const REQUEST_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct Outbox {
    /// The two semaphores bound it.
    queue: mpsc::UnboundedSender<Queued>,
    responses: Arc<Semaphore>,
    request_bytes: Arc<Semaphore>,
}

/// The writer's end of an outbox.
pub(super) type Unsent = mpsc::UnboundedReceiver<Queued>;

/// A message, which gives its room back when it is dropped.
pub(super) struct Queued {
    pub(super) bytes: Vec<u8>,
    /// The connection ends after it.
    pub(super) is_last: bool,
    _room: Option<OwnedSemaphorePermit>,
}

/// Room for one response.
pub(super) struct Place {
    queue: mpsc::UnboundedSender<Queued>,
    room: OwnedSemaphorePermit,
}

pub(super) fn open() -> (Outbox, Unsent) {
    let (queue, unsent) = mpsc::unbounded_channel();
    let [responses, request_bytes] = [RESPONSES, REQUEST_BYTES].map(Semaphore::new).map(Arc::new);
    (Outbox { queue, responses, request_bytes }, unsent)
}

impl Outbox {
    pub(super) async fn reserve(&self) -> Option<Place> {
        let room = self.responses.clone().acquire_owned().await.ok()?;
        Some(Place { queue: self.queue.clone(), room })
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.queue.same_channel(&other.queue)
    }

    pub(super) fn is_busy(&self) -> bool {
        self.request_bytes.available_permits() == 0 && !self.queue.is_closed()
    }

    /// For a request, while the outbox is not busy. Says false if the connection is lost.
    pub(super) fn send(&self, bytes: Vec<u8>) -> bool {
        let room = u32::try_from(bytes.len().min(self.request_bytes.available_permits()))
            .ok()
            .and_then(|count| self.request_bytes.clone().try_acquire_many_owned(count).ok());
        self.queue.send(Queued { bytes, is_last: false, _room: room }).is_ok()
    }

    pub(super) fn end_with(self, bytes: Vec<u8>) {
        let _ = self.queue.send(Queued { bytes, is_last: true, _room: None });
    }
}

impl Place {
    pub(super) fn fill(self, bytes: Vec<u8>) {
        let _ = self.queue.send(Queued { bytes, is_last: false, _room: Some(self.room) });
    }
}
