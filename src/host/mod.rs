//! What the machine gives, and may give wrongly: the time, and file descriptors.

pub(crate) mod clock;
pub(crate) mod descriptors;
