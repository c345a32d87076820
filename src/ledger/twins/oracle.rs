//! Plays both ways of a twin, compares them, and shortens a history on which they disagree.

use std::panic::catch_unwind;

use super::coverage::{Coverage, Feature, Reached};
use super::history::{self, Act, Step};
use super::play::Play;
use super::seen::{self, Seen};

const QUICK_SEEDS: &str = "0..200";
/// Each feature must be reached by one history in so many.
const RAREST: u64 = 50;
/// Until every session and composite has timed out, and no fee waits for them.
const LAST_ACTS: [(Way, Act); 3] =
    [(Way::Answers, Act::Wait(4_000)), (Way::Answers, Act::Wait(10)), (Way::Both, Act::RetryFee)];

/// Two ways through one history.
#[derive(Default)]
pub(super) struct Ways(Vec<(Way, Act)>);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Way {
    First,
    Second,
    /// And the two are compared afterwards.
    Both,
    /// Both, and only their answers are compared.
    Answers,
}

impl Ways {
    pub(super) fn add(&mut self, way: Way, act: Act) {
        self.0.push((way, act));
    }
}

pub(super) struct Twin {
    pub(super) ways: fn(&[Step], &mut Ways),
    /// Blanks what may differ.
    pub(super) overlook: fn(&mut Seen),
}

impl Twin {
    fn ways(&self, history: &[Step]) -> Ways {
        let mut ways = Ways::default();
        (self.ways)(history, &mut ways);
        ways
    }

    fn compare(&self, way: Way, act: &Act, plays: &mut [Play; 2]) -> Result<(), String> {
        if matches!(way, Way::First | Way::Second) {
            plays[usize::from(way == Way::Second)].act(act);
            return Ok(());
        }
        let [first, second] = plays.each_mut().map(|play| {
            let reply = play.act(act);
            let mut seen = play.see(reply);
            (self.overlook)(&mut seen);
            seen
        });
        if first == second || (way == Way::Answers && first.reply == second.reply) {
            Ok(())
        } else {
            Err(format!("after {act:?}\n{}", first.differences(&second)))
        }
    }

    fn play(&self, history: &[Step]) -> Result<Reached, String> {
        let mut plays = [Play::new(), Play::new()];
        self.ways(history)
            .0
            .iter()
            .try_for_each(|(way, act)| self.compare(*way, act, &mut plays))?;
        plays.iter().try_for_each(|play| seen::audit(&play.network))?;
        LAST_ACTS.iter().try_for_each(|(way, act)| self.compare(*way, act, &mut plays))?;
        for Play { network, .. } in &plays {
            seen::audit(network).and_then(|()| seen::is_settled(network))?;
        }
        let [_, Play { network, mut reached, .. }] = plays;
        reached.note_records(&network);
        Ok(reached)
    }

    fn try_out(&self, history: &[Step]) -> Result<Reached, String> {
        catch_unwind(|| self.play(history)).unwrap_or_else(|_| Err("it panics".into()))
    }

    /// Leaves out each step that the disagreement does not need, and tells what is left.
    fn shorten(&self, mut history: Vec<Step>, mut problem: String) -> String {
        for _ in 0..3 {
            for place in (0..history.len()).rev() {
                let shorter = [&history[..place], &history[place + 1..]].concat();
                if let Err(still) = self.try_out(&shorter) {
                    (history, problem) = (shorter, still);
                }
            }
        }
        let line =
            |(way, act): (Way, Act)| format!("{} {act:?}\n", ["1", "2", " ", " "][way as usize]);
        self.ways(&history).0.into_iter().map(line).chain([problem]).collect()
    }

    pub(super) fn agrees(&self) {
        self.agrees_without(&[]);
    }

    pub(super) fn agrees_on_partitions(&self) {
        self.agrees_but_for(&[]);
    }

    /// For a twin whose ways leave these features out.
    pub(super) fn agrees_without(&self, left_out: &[Feature]) {
        self.agrees_but_for(&[left_out, &[Feature::Loan, Feature::Death]].concat());
    }

    fn agrees_but_for(&self, left_out: &[Feature]) {
        let seeds = std::env::var("SEEDS").unwrap_or_else(|_| QUICK_SEEDS.into());
        let (first, end) = seeds.split_once("..").expect("SEEDS is like 0..500");
        let (first, end): (u64, u64) = (first.parse().unwrap(), end.parse().unwrap());
        let mut coverage = Coverage::default();
        for seed in first..end {
            let history = history::random(seed);
            match self.try_out(&history) {
                Ok(reached) => coverage.add(reached),
                Err(problem) => panic!(
                    "replay it with SEEDS={seed}..{}\n{}",
                    seed + 1,
                    self.shorten(history, problem)
                ),
            }
        }
        println!("of {} histories: {coverage:?}", end - first);
        let mut rare = coverage.rare((end - first) / RAREST);
        rare.retain(|feature| !left_out.contains(feature));
        assert_eq!(rare, [], "too few histories reach these");
    }
}
