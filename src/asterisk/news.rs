//! What a call's task is told.

use std::time::SystemTime;

pub(super) enum News {
    Dialled(String),
    Answered(String, SystemTime),
    /// This Local channel only leads to a leg.
    Carries(String),
    HungUp(String, SystemTime),
    /// A leg may have lost its limit.
    Moved,
    /// The dialplan asks for the channel's next call, so it dials no more for this one.
    AskedAgain,
    /// This channel has taken the place of the one that asked.
    TakenOver(String),
    /// AMI is back, and news may have been missed.
    Reconnected,
    /// The server wants a report, or the end of the call.
    Report,
    Stop,
}
