//! Where the effects of a committed batch go.

use std::sync::{OnceLock, Weak};

use tokio::sync::{mpsc, watch};

use super::partitions::Partitions;
use crate::ledger::{Effect, HomeRequest, ServerRequest, Topic};

/// What the ledgers on this node want sent. Each bounds what it has under way.
pub(crate) struct Outgoing {
    pub(crate) to_clients: mpsc::UnboundedReceiver<ServerRequest>,
    pub(crate) to_homes: mpsc::UnboundedReceiver<HomeRequest>,
}

pub(super) struct Outlets {
    to_clients: mpsc::UnboundedSender<ServerRequest>,
    to_homes: mpsc::UnboundedSender<HomeRequest>,
    wakers: [watch::Sender<()>; 3],
    partitions: OnceLock<Weak<dyn Partitions>>,
}

impl Outlets {
    pub(super) fn new() -> (Self, Outgoing) {
        let (clients, homes) = (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        (
            Self {
                to_clients: clients.0,
                to_homes: homes.0,
                wakers: Default::default(),
                partitions: OnceLock::new(),
            },
            Outgoing { to_clients: clients.1, to_homes: homes.1 },
        )
    }

    pub(super) fn waker(&self, topic: Topic) -> &watch::Sender<()> {
        &self.wakers[match topic {
            Topic::Webhooks => 0,
            Topic::PartnerRecords => 1,
            Topic::Transfers => 2,
        }]
    }

    pub(super) fn wake_all(&self) {
        self.wakers.iter().for_each(|waker| waker.send_replace(()));
    }

    pub(super) fn send_errands_by(&self, partitions: Weak<dyn Partitions>) {
        let _ = self.partitions.set(partitions);
    }

    pub(super) fn send(&self, effects: Vec<Effect>) {
        let mut errands = Vec::new();
        for effect in effects {
            match effect {
                Effect::Request(request) => drop(self.to_clients.send(request)),
                Effect::Ask(request) => drop(self.to_homes.send(*request)),
                Effect::Wake(topic) => self.waker(topic).send_replace(()),
                Effect::Errand(errand) => errands.push(*errand),
                Effect::Answer(..) => unreachable!("the writer turns answers into replies"),
            }
        }
        if let Some(partitions) =
            self.partitions.get().filter(|_| !errands.is_empty()).and_then(Weak::upgrade)
        {
            partitions.run_errands(errands);
        }
    }
}
