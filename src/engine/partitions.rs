//! What the engine needs of a cluster.

use std::pin::Pin;
use std::sync::Arc;

use super::arguments::Arguments;
use super::job::Then;
use crate::ledger::{Clue, Errand, Place, Response, Result, ServerRequest};

pub(crate) type Later<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Sends a server-initiated request from this node.
pub(crate) type Deliver = Arc<dyn Fn(ServerRequest) -> Later<'static, Response> + Send + Sync>;

/// Partitions whose writers may run on any node.
pub(crate) trait Partitions: Send + Sync {
    fn count(&self) -> u8;

    /// Those whose writers run on this node, and can commit.
    fn own(&self) -> Vec<u8>;

    fn is_ready(&self) -> bool;

    /// Passes a command to its partition's writer, behind all of its session that were passed
    /// before it. It may wait there for a call of [`Partitions::ring`].
    fn queue(&self, name: &'static str, place: Place, arguments: Arguments, then: Then);

    fn ring(&self);

    /// Each gets exactly one reply, unless its partition has left this node by then.
    fn run_errands(&self, errands: Vec<Errand>);

    /// The partition that has each clue, and an error if not all could be asked. It blocks.
    fn locate(&self, clues: &[Clue]) -> (Vec<Option<u8>>, Result<()>);

    /// Takes a lock that one node holds at a time, until the result is dropped. It blocks.
    fn lock(&self) -> Result<Box<dyn Send>>;

    /// Says how this node sends the requests that other nodes pass on to it.
    fn deliver_by(&self, deliver: Deliver);

    /// Offers a request to each other node, until one has a connection to the client.
    fn pass_on<'a>(&'a self, request: &'a ServerRequest) -> Later<'a, Response>;

    /// Hands this node's partitions to the others, if there are any.
    fn leave(&self) -> Later<'_, ()>;

    fn stop(&self) -> Later<'_, ()>;
}
