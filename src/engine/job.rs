//! A command on its way to a writer, with whoever waits for its result.

use std::borrow::Cow;
use std::task::Waker;

use super::arguments::Arguments;
use super::now;
use crate::ledger::commands::{self, Command, Portable};
use crate::ledger::{Clue, Ledger, LedgerError, Ran, Result, Ticket};
use crate::model::Time;
use crate::store;

/// Takes a command's result in CBOR.
pub(crate) type Then = Box<dyn FnOnce(Result<Vec<u8>>) -> Wake + Send>;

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
    pub(crate) fn is_some(&self) -> bool {
        self.0.is_some()
    }
}

impl Drop for Wake {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Waker::wake);
    }
}

/// A command as it travels in a cluster.
#[derive(Clone)]
pub(crate) struct Packed {
    pub(crate) partition: u8,
    pub(crate) name: Cow<'static, str>,
    pub(crate) arguments: Arguments,
    /// The partition is a guess, and is right if it has this.
    pub(crate) expects: Option<Clue>,
}

pub(super) enum Progress {
    Done(Release),
    /// The ledger answers the ticket later.
    Waits(Ticket, Then),
}

type Run = dyn FnOnce(Result<&mut Ledger>, Time) -> Progress + Send;

pub(crate) struct Job {
    pub(super) partition: u8,
    /// It has taken a place in the writer's room.
    pub(super) has_place: bool,
    pub(super) run: Box<Run>,
}

pub(super) fn release<T: Send + 'static, W: Into<Wake>>(
    result: Result<T>,
    then: impl FnOnce(Result<T>) -> W + Send + 'static,
) -> Release {
    Box::new(move |committed| then(committed.map_err(LedgerError::Store).and(result)).into())
}

impl Job {
    /// `then` gets the command's result once that is durable, and must not block.
    pub(crate) fn new<A: Portable, T: Portable, W: Into<Wake>>(
        partition: u8,
        command: Command<A, T>,
        then: impl FnOnce(Result<T>) -> W + Send + 'static,
    ) -> Self {
        let run = Box::new(move |ledger: Result<&mut Ledger>, now| {
            match ledger.and_then(|ledger| command.run(ledger, now)) {
                Ok(Ran::Done(output)) => Progress::Done(release(Ok(output), then)),
                Ok(Ran::Waits(ticket)) => Progress::Waits(
                    ticket,
                    Box::new(|output| {
                        then(output.and_then(|output| commands::unpack(&output))).into()
                    }),
                ),
                Err(error) => Progress::Done(release(Err(error), then)),
            }
        });
        Self { partition, has_place: true, run }
    }

    /// `waits` is called if its result will take a while.
    pub(crate) fn packed(
        Packed { partition, name, arguments, expects }: Packed,
        waits: impl FnOnce() + Send + 'static,
        then: Then,
    ) -> Self {
        let run = Box::new(move |ledger: Result<&mut Ledger>, now| {
            let ran = ledger.and_then(|ledger| match expects {
                Some(clue) if !ledger.has(&clue)? => Err(LedgerError::Misplaced(None)),
                _ => arguments.run(&name, ledger, now),
            });
            match ran {
                Ok(Ran::Done(output)) => Progress::Done(release(Ok(output), then)),
                Ok(Ran::Waits(ticket)) => {
                    waits();
                    Progress::Waits(ticket, then)
                }
                Err(error) => Progress::Done(release(Err(error), then)),
            }
        });
        Self { partition, has_place: true, run }
    }

    pub(super) fn run(self, ledger: &mut Ledger) -> Progress {
        (self.run)(Ok(ledger), now())
    }

    pub(super) fn refuse(self, error: LedgerError) {
        if let Progress::Done(release) = (self.run)(Err(error), now()) {
            release(Ok(()));
        }
    }
}
