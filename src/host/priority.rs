//! Keeps background work from delaying requests.

/// A tenth of the weight of other threads: enough to keep up on a machine that others keep busy.
const NICENESS: i32 = 10;

/// Lowers the priority of the calling thread, and of those that it starts afterwards.
pub(crate) fn lower() {
    // Elsewhere the call would hold for the whole process.
    if cfg!(target_os = "linux") {
        let _ = rustix::process::nice(NICENESS);
    }
}
