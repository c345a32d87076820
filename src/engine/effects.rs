//! Where the effects of a committed batch go.

use tokio::sync::{mpsc, watch};

use crate::ledger::{Effect, HomeRequest, ServerRequest, Topic};

/// Server-initiated requests that may be on their way at once; as many again may wait.
pub(super) const SERVER_REQUESTS: usize = 1024;
const HOME_REQUESTS: usize = 8192;

/// What the ledgers on this node want sent.
pub(crate) struct Outgoing {
    pub(crate) to_clients: mpsc::Receiver<ServerRequest>,
    pub(crate) to_homes: mpsc::Receiver<HomeRequest>,
}

pub(super) struct Outlets {
    to_clients: mpsc::Sender<ServerRequest>,
    to_homes: mpsc::Sender<HomeRequest>,
    wakers: [watch::Sender<()>; 3],
}

impl Outlets {
    pub(super) fn new() -> (Self, Outgoing) {
        let (clients, homes) = (mpsc::channel(SERVER_REQUESTS), mpsc::channel(HOME_REQUESTS));
        (
            Self { to_clients: clients.0, to_homes: homes.0, wakers: Default::default() },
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

    /// A request that finds no room is dropped: the ledger repeats it, or times it out.
    pub(super) fn send(&self, effect: Effect) {
        match effect {
            Effect::Request(request) => drop(self.to_clients.try_send(request)),
            Effect::Ask(request) => drop(self.to_homes.try_send(*request)),
            Effect::Wake(topic) => self.waker(topic).send_replace(()),
            Effect::Answer(..) => unreachable!("the writer turns answers into replies"),
        }
    }
}
