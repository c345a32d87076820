//! What the machine gives, and may give wrongly: the time, file descriptors, disks and processors.

pub(crate) mod clock;
pub(crate) mod descriptors;
pub(crate) mod disk;
pub(crate) mod priority;
