//! A command's arguments in a cluster. They become bytes only if they leave the node.

use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;

use crate::ledger::commands::{self, Command, Portable};
use crate::ledger::{Ledger, Ran, Result};
use crate::model::Time;

#[derive(Clone)]
pub(crate) enum Arguments {
    Packed(Bytes),
    Whole(Arc<dyn Whole>),
}

pub(crate) trait Whole: Send + Sync {
    fn pack(&self) -> Vec<u8>;

    /// Keeps the output, and gives no bytes in its place. It can be run again elsewhere.
    fn run(&self, ledger: &mut Ledger, now: Time) -> Result<Ran<Vec<u8>>>;
}

struct Kept<A, T> {
    command: Command<A, T>,
    output: Mutex<Option<T>>,
}

impl<A: Portable + Clone + Sync, T: Portable> Whole for Kept<A, T> {
    fn pack(&self) -> Vec<u8> {
        commands::pack(&self.command.arguments)
    }

    fn run(&self, ledger: &mut Ledger, now: Time) -> Result<Ran<Vec<u8>>> {
        Ok(match ledger.run_whole(&self.command, now)? {
            Ran::Done(output) => {
                *self.output.lock().unwrap_or_else(PoisonError::into_inner) = Some(output);
                Ran::Done(Vec::new())
            }
            Ran::Waits(ticket) => Ran::Waits(ticket),
        })
    }
}

impl Arguments {
    /// With what makes the command's output of the bytes that it has given, wherever it has run.
    pub(super) fn whole<A: Portable + Clone + Sync, T: Portable>(
        command: Command<A, T>,
    ) -> (Self, impl FnOnce(Vec<u8>) -> Result<T> + Send) {
        let kept = Arc::new(Kept { command, output: Mutex::new(None) });
        let whole = Self::Whole(kept.clone());
        let output = move |bytes: Vec<u8>| {
            let own = kept.output.lock().unwrap_or_else(PoisonError::into_inner).take();
            own.filter(|_| bytes.is_empty()).map_or_else(|| commands::unpack(&bytes), Ok)
        };
        (whole, output)
    }

    pub(crate) fn into_bytes(self) -> Bytes {
        match self {
            Self::Packed(bytes) => bytes,
            Self::Whole(command) => command.pack().into(),
        }
    }

    pub(super) fn run(&self, name: &str, ledger: &mut Ledger, now: Time) -> Result<Ran<Vec<u8>>> {
        match self {
            Self::Packed(bytes) => ledger.run_packed(name, bytes, now),
            Self::Whole(command) => command.run(ledger, now),
        }
    }
}

impl From<Vec<u8>> for Arguments {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Packed(bytes.into())
    }
}
