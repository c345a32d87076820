//! The time that the process goes by. It runs with the kernel's monotonic clock, so that a jump of
//! the system clock reaches nobody until [`set`] is called.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use jiff::Timestamp;

struct Origin {
    instant: Instant,
    uptime: Option<u64>,
    /// Microseconds since 1970 at that instant.
    micros: AtomicI64,
}

static ORIGIN: LazyLock<Origin> = LazyLock::new(|| Origin {
    uptime: uptime(),
    instant: Instant::now(),
    micros: system_micros().into(),
});

/// Seconds since the machine started. Unlike the monotonic clock, this runs during a suspend.
fn uptime() -> Option<u64> {
    std::fs::read_to_string("/proc/uptime").ok()?.split('.').next()?.parse().ok()
}

fn elapsed() -> i64 {
    ORIGIN.instant.elapsed().as_micros().try_into().unwrap_or(0)
}

/// Microseconds since 1970, by the system clock.
pub(crate) fn system_micros() -> i64 {
    Timestamp::try_from(SystemTime::now()).unwrap_or(Timestamp::MAX).as_microsecond()
}

/// Microseconds since 1970.
pub(crate) fn micros() -> i64 {
    ORIGIN.micros.load(Ordering::Relaxed) + elapsed()
}

pub(crate) fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_micros(micros().try_into().unwrap_or(0))
}

pub(crate) fn set(micros: i64) {
    ORIGIN.micros.store(micros - elapsed(), Ordering::Relaxed);
}

/// For how long the machine has been suspended while the process ran, to within a second.
pub(crate) fn time_suspended() -> Duration {
    let passed = uptime().zip(ORIGIN.uptime).map_or(0, |(now, then)| now.saturating_sub(then));
    Duration::from_secs(passed).saturating_sub(ORIGIN.instant.elapsed())
}
