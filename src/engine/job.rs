//! A command on its way to a writer, with whoever waits for its result.

use std::task::Waker;

use super::now;
use crate::ledger::commands::{self, Command, Portable};
use crate::ledger::{Ledger, LedgerError, Ran, Result, Ticket};
use crate::model::Time;
use crate::store;

/// Takes a command's result in CBOR.
pub(crate) type Then = Box<dyn FnOnce(Result<Vec<u8>>) + Send>;

/// Gives out a result, once its batch has been committed or has failed.
pub(super) type Release = Box<dyn FnOnce(store::Result<()>) -> Wake + Send>;

/// A task that is woken when this is dropped. That is once all results of a batch are out, so
/// that a connection sends its answers together.
#[derive(Default)]
pub(crate) struct Wake(Option<Waker>);

impl From<Option<Waker>> for Wake {
    fn from(waker: Option<Waker>) -> Self {
        Self(waker)
    }
}

impl From<()> for Wake {
    fn from((): ()) -> Self {
        Self(None)
    }
}

impl Wake {
    pub(super) fn is_some(&self) -> bool {
        self.0.is_some()
    }
}

impl Drop for Wake {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Waker::wake);
    }
}

pub(super) enum Progress {
    Done(Release),
    /// The ledger answers the ticket later.
    Waits(Ticket, Then),
}

type Run = dyn FnOnce(Result<&mut Ledger>, Time) -> Progress + Send;

pub(crate) struct Job(Box<Run>);

pub(super) fn release<T: Send + 'static, W: Into<Wake>>(
    result: Result<T>,
    then: impl FnOnce(Result<T>) -> W + Send + 'static,
) -> Release {
    Box::new(move |committed| then(committed.map_err(LedgerError::Store).and(result)).into())
}

impl Job {
    /// `then` gets the command's result once that is durable, and must not block.
    pub(crate) fn new<A: Portable, T: Portable, W: Into<Wake>>(
        command: Command<A, T>,
        then: impl FnOnce(Result<T>) -> W + Send + 'static,
    ) -> Self {
        Self(Box::new(move |ledger, now| {
            match ledger.and_then(|ledger| command.run(ledger, now)) {
                Ok(Ran::Done(output)) => Progress::Done(release(Ok(output), then)),
                Ok(Ran::Waits(ticket)) => Progress::Waits(
                    ticket,
                    Box::new(|output| {
                        drop(then(output.and_then(|output| commands::unpack(&output))).into())
                    }),
                ),
                Err(error) => Progress::Done(release(Err(error), then)),
            }
        }))
    }

    /// For a command that has travelled. `waits` is called if its result will take a while.
    pub(crate) fn packed(
        name: &str,
        arguments: &[u8],
        waits: impl FnOnce() + Send + 'static,
        then: Then,
    ) -> Self {
        let (name, arguments) = (name.to_owned(), arguments.to_vec());
        Self(Box::new(move |ledger, now| {
            match ledger.and_then(|ledger| commands::run_packed(&name, &arguments, ledger, now)) {
                Ok(Ran::Done(output)) => Progress::Done(release(Ok(output), then)),
                Ok(Ran::Waits(ticket)) => {
                    waits();
                    Progress::Waits(ticket, then)
                }
                Err(error) => Progress::Done(release(Err(error), then)),
            }
        }))
    }

    pub(super) fn run(self, ledger: &mut Ledger) -> Progress {
        self.0(Ok(ledger), now())
    }

    pub(super) fn refuse(self, error: LedgerError) {
        if let Progress::Done(release) = self.0(Err(error), now()) {
            release(Ok(()));
        }
    }
}
