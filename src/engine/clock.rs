//! Decides when the server's time follows the system clock.
//!
//! Fees, expiry and the order of records cannot be undone. So after a jump the server goes on from
//! the time that it had, until the system clock comes back or the jump is confirmed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use prometheus::{IntGauge, Registry};
use serde::Serialize;
use tokio::sync::Notify;
use utoipa::ToSchema;

use super::{Engine, now, register};
use crate::host::clock;
use crate::ledger::{Result, commands};
use crate::model::Time;

const POLL: Duration = Duration::from_millis(100);
/// How often the store is told the time.
const NOTE_EVERY: Duration = Duration::from_secs(600);
/// Differences are in seconds. One that is up to this is no jump, and is followed at once.
const STEP: i64 = 60;
/// A jump of up to so much is followed once it has stood for so long.
const SMALL_JUMP: (i64, Duration) = (3600, Duration::from_secs(600));
/// A server that seems to have been down for longer watches the clock for a while first.
const LONG_GAP: (i64, Duration) = (86_400, Duration::from_secs(5));

fn system_time() -> Time {
    Time::from_micros(clock::system_micros())
}

/// By how many seconds the system clock is ahead.
fn jump() -> i64 {
    (clock::system_micros() - clock::micros()) / 1_000_000
}

#[derive(Serialize, ToSchema)]
#[schema(as = Clock)]
pub(crate) struct ClockView {
    /// What the server goes by.
    time: Time,
    system_time: Time,
    /// False while the system clock has jumped away from that.
    confirmed: bool,
}

impl ClockView {
    pub(crate) fn now() -> Self {
        Self { time: now(), system_time: system_time(), confirmed: jump().abs() <= STEP }
    }
}

/// The time to start from, if the `system` clock cannot be right. The store has `noted` a time and
/// what the system clock said then. If another node `is_serving`, that was minutes ago.
fn estimate((noted, then): (Time, Time), system: Time, is_serving: bool) -> Option<Time> {
    let (gap, jump) = (system.seconds() - noted.seconds(), then.seconds() - noted.seconds());
    // A clock that has been set right is no longer near where it had jumped to.
    if jump > SMALL_JUMP.0 && gap >= jump - jump / 4 {
        Some(noted + system.since(then))
    } else {
        (gap < -SMALL_JUMP.0 || (is_serving && gap > SMALL_JUMP.0)).then_some(noted)
    }
}

pub(crate) struct Timekeeper {
    /// The system clock was behind the store at the start, so the time is late by as long as the
    /// server was down.
    is_late: bool,
    jump: i64,
    /// When the system clock last jumped.
    jumped: Option<Instant>,
    /// The part of the machine's time in suspend that has been added.
    suspended: Duration,
}

impl Timekeeper {
    /// Whether a node that is serving may have yet to note the time, after a gap.
    pub(crate) fn awaits_note(noted: Option<(Time, Time)>) -> bool {
        noted.is_some_and(|(noted, _)| system_time().seconds() - noted.seconds() > SMALL_JUMP.0)
    }

    /// Sets the time that the server starts with, which must be done before a ledger runs.
    pub(crate) async fn start(noted: Option<(Time, Time)>, is_serving: bool) -> Self {
        let estimate = || noted.and_then(|noted| estimate(noted, system_time(), is_serving));
        let gap = noted.map_or(0, |(noted, _)| system_time().seconds() - noted.seconds());
        if gap > LONG_GAP.0 && estimate().is_none() {
            let days = gap / 86_400;
            tracing::warn!(
                days,
                "by the clock the server has been down for long; it catches up in 5 s"
            );
            tokio::time::sleep(LONG_GAP.1).await;
        }
        let estimate = estimate();
        clock::set(estimate.unwrap_or_else(system_time).micros());
        Self { is_late: jump() < -STEP, jump: jump(), jumped: None, suspended: Duration::ZERO }
    }

    /// Whether a jump can be followed without asking.
    fn accepts(&mut self, jump: i64, now: Instant) -> bool {
        if (jump - std::mem::replace(&mut self.jump, jump)).abs() > STEP {
            self.jumped = Some(now);
        }
        self.is_late &= jump.abs() > STEP;
        let has_stood = |long| self.jumped.is_some_and(|since| now - since >= long);
        jump.abs() > STEP
            && ((jump.abs() <= SMALL_JUMP.0 && has_stood(SMALL_JUMP.1))
                || (self.is_late && jump > 0 && has_stood(LONG_GAP.1)))
    }

    /// Whether the machine has slept for as long as its clock has jumped.
    fn has_slept(&mut self, jump: i64) -> bool {
        let slept = clock::time_suspended().saturating_sub(self.suspended);
        self.suspended += slept;
        jump > STEP && slept.as_secs().abs_diff(jump.unsigned_abs()) < STEP.unsigned_abs()
    }

    pub(crate) fn watch(
        mut self,
        engine: Engine,
        registry: &Registry,
    ) -> impl Future<Output = ()> + use<> {
        let help =
            "By how much the system clock has jumped ahead of the time that charging goes by.";
        let shown = register(registry, IntGauge::new("tariffa_clock_jump_seconds", help));
        // Each of the two may take long if the store is down, and must not hold up the other.
        let has_jumped = Arc::new(Notify::new());
        let noting = engine.clone().note_time(shown.clone(), has_jumped.clone());
        let following = async move {
            loop {
                let jump = jump();
                let has_slept = (jump - self.jump).abs() > 1 && self.has_slept(jump);
                if self.accepts(jump, Instant::now()) || has_slept {
                    let _ = engine.confirm_time().await;
                } else if jump.abs() > STEP {
                    if (jump - shown.get()).abs() > STEP {
                        tracing::error!(seconds = jump, time = %now(), "the system clock has jumped, and charging goes on without it; set it right, or run `tariffa clock --confirm`");
                        shown.set(jump);
                        has_jumped.notify_one();
                    }
                } else {
                    if shown.get() != 0 {
                        tracing::info!("charging goes by the system clock again");
                        shown.set(0);
                    }
                    follow_step();
                }
                tokio::time::sleep(POLL).await;
            }
        };
        async { tokio::join!(noting, following).0 }
    }
}

/// The two clocks are not read at the same instant, so the smallest differences mean nothing.
fn follow_step() {
    let system = clock::system_micros();
    if (50_000..=(STEP + 1) * 1_000_000).contains(&(system - clock::micros()).abs()) {
        clock::set(system);
    }
}

impl Engine {
    /// Goes by the system clock from now on.
    pub(crate) async fn confirm_time(&self) -> Result<()> {
        let (to, began, seconds) = (system_time(), Instant::now(), jump());
        if seconds.abs() > STEP {
            for partition in self.own_partitions() {
                self.run(commands::expect_jump(partition, to)).await?;
            }
            clock::set((to + began.elapsed()).micros());
            tracing::warn!(seconds, "the jump of the system clock is confirmed");
        }
        Ok(())
    }

    /// Tells the store the time now and then, and whenever the `jump` or the partitions change.
    async fn note_time(self, jump: IntGauge, has_jumped: Arc<Notify>) {
        let (mut noted, mut at) = (None, Instant::now());
        loop {
            let news = (jump.get(), self.own_partitions());
            if noted.as_ref() != Some(&news) || at.elapsed() >= NOTE_EVERY {
                let mut is_noted = true;
                for &partition in &news.1 {
                    is_noted &=
                        self.run(commands::note_time(partition, system_time())).await.is_ok();
                }
                (noted, at) = (is_noted.then_some(news), Instant::now());
            }
            let _ = tokio::time::timeout(POLL, has_jumped.notified()).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const YEAR: i64 = 365 * 86_400;

    #[test]
    fn a_start_believes_the_clock_unless_the_store_knows_better() {
        let start = |then, system, is_serving| {
            let [noted, then, system] =
                [0, then, system].map(|ahead| Time::from_seconds(YEAR + ahead));
            estimate((noted, then), system, is_serving).map(|time| time.seconds() - YEAR)
        };
        assert_eq!([start(0, 5, false), start(0, YEAR, false), start(0, -3600, false)], [None; 3]);
        assert_eq!([start(0, -YEAR, false), start(0, YEAR, true)], [Some(0); 2]);
        // It had jumped before the restart, and is still wrong, or has been set right.
        assert_eq!([start(YEAR, YEAR + 30, false), start(YEAR, 30, false)], [Some(30), None]);
        assert_eq!(start(YEAR, YEAR - 30, false), Some(0));
    }

    #[test]
    fn only_a_small_jump_that_stands_is_followed_without_asking() {
        let follow = |is_late, jump, readings: &[(i64, u64)]| {
            let (began, suspended) = (Instant::now(), Duration::ZERO);
            let mut keeper = Timekeeper { is_late, jump, jumped: None, suspended };
            let mut accepted = readings.iter().filter(|(jump, second)| {
                keeper.accepts(*jump, began + Duration::from_secs(*second))
            });
            accepted.next().map(|(_, second)| *second)
        };
        assert_eq!(follow(false, 0, &[(YEAR, 1), (YEAR, 1_000_000)]), None);
        assert_eq!(follow(false, 0, &[(-3600, 1), (-3600, 600), (-3600, 601)]), Some(601));
        assert_eq!(follow(false, 0, &[(300, 1), (0, 2), (300, 500), (300, 700)]), None);
        // It has started in 1970, and is set to a week after the store's time.
        assert_eq!(follow(true, -YEAR, &[(-YEAR, 9), (604_800, 10), (604_800, 15)]), Some(15));
        assert_eq!(follow(false, YEAR, &[(YEAR + 120, 1), (YEAR + 120, 1_000_000)]), None);
    }
}
