//! What a connection has yet to write. A place is kept for each answer, so that giving it never waits.

use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

use tokio::sync::Semaphore;

use super::Builder;

/// Requests of one peer that may be unanswered. Beyond that we stop reading from it.
const IN_FLIGHT: usize = 4096;

#[derive(Default)]
struct Unsent {
    bytes: Vec<u8>,
    /// The places that are free again once those are written.
    places: usize,
    writer: Option<Waker>,
    /// Nothing more will be read.
    is_ending: bool,
}

pub(super) struct Outbox {
    unsent: Mutex<Unsent>,
    room: Semaphore,
}

/// The place for one message.
pub(crate) struct Responder(Option<Arc<Outbox>>);

impl Responder {
    /// How many requests of its connection are unanswered.
    pub(crate) fn unanswered(&self) -> usize {
        self.0.as_ref().map_or(0, |outbox| IN_FLIGHT - outbox.room.available_permits())
    }

    /// Waits until at `most` so many are.
    pub(crate) async fn pace(&self, most: usize) {
        if let Some(outbox) = self.0.as_ref().filter(|_| self.unanswered() > most) {
            let _ = outbox.room.acquire_many((IN_FLIGHT - most / 2).try_into().unwrap_or(0)).await;
        }
    }

    pub(crate) fn send(self, message: Builder) {
        self.queue(message).into_iter().for_each(Waker::wake);
    }

    /// The message waits until the waker is used, if there is one. Those after it leave with it.
    #[must_use]
    pub(crate) fn queue(mut self, message: Builder) -> Option<Waker> {
        self.0.take()?.fill(&message.into_bytes())
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.0.take().and_then(|outbox| outbox.fill(&[])).into_iter().for_each(Waker::wake);
    }
}

impl Outbox {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self { unsent: Mutex::default(), room: Semaphore::new(IN_FLIGHT) })
    }

    fn unsent(&self) -> MutexGuard<'_, Unsent> {
        self.unsent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn fill(&self, message: &[u8]) -> Option<Waker> {
        let mut unsent = self.unsent();
        unsent.bytes.extend_from_slice(message);
        unsent.places += 1;
        unsent.writer.take()
    }

    /// Waits for a place. `None` if nothing more can be written.
    pub(super) async fn reserve(self: &Arc<Self>) -> Option<Responder> {
        match self.room.try_acquire() {
            Ok(place) => place.forget(),
            Err(_) => self.room.acquire().await.ok()?.forget(),
        }
        Some(Responder(Some(self.clone())))
    }

    pub(super) async fn send(self: &Arc<Self>, message: Builder) -> Option<()> {
        self.reserve().await.map(|responder| responder.send(message))
    }

    /// Frees the places that have been `written`, and waits for more bytes to put in the empty
    /// `buffer`. Gives their places, or `None` once it is ending and all answers have left.
    pub(super) async fn next(&self, written: usize, buffer: &mut Vec<u8>) -> Option<usize> {
        self.room.add_permits(written);
        poll_fn(|task| {
            let mut unsent = self.unsent();
            if unsent.places > 0 {
                std::mem::swap(buffer, &mut unsent.bytes);
                Poll::Ready(Some(std::mem::take(&mut unsent.places)))
            } else if unsent.is_ending && self.room.available_permits() == IN_FLIGHT {
                Poll::Ready(None)
            } else {
                unsent.writer = Some(task.waker().clone());
                Poll::Pending
            }
        })
        .await
    }

    /// Only the task that writes may call this, since it wakes nobody.
    pub(super) fn end(&self) {
        self.unsent().is_ending = true;
    }

    pub(super) fn close(&self) {
        self.room.close();
    }
}
