//! How a deck's time to load, its memory and its lookups grow with its rows.
//!
//! Each size is measured in a process of its own, so that its memory is its alone.

mod setup;

use std::collections::BTreeSet;
use std::hint::black_box;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use tariffa::bench::Core;

const CATALOG: &str = r#"
service = [{ id = "world", tariff = "world" }]
tariff = [{ id = "world", unit = "second", deck = "world.csv" }]
"#;
const LOOKUPS: u32 = 2_000_000;

/// Prefixes of 4 to 10 digits, in no order, with a name for every 20 and two dates.
fn deck(rows: usize) -> String {
    let (mut random, mut prefixes) = (fastrand::Rng::with_seed(1), BTreeSet::new());
    let mut deck = String::from("Prefix;Description;Price;Increment;Effective date\r\n");
    deck.extend((1..=9).map(|digit| format!("{digit};Rest;1;60/60;\r\n")));
    while prefixes.len() + 9 < rows {
        let digits = random.u32(4..=10);
        let prefix = random.u64(10_u64.pow(digits - 1)..10_u64.pow(digits));
        if prefixes.insert(prefix) {
            let (zone, price, month) =
                (random.usize(..rows / 20), random.u32(..100_000), random.u8(1..=2));
            deck += &format!("{prefix};Zone {zone};0,{price:05};30/6;01.0{month}.1970\r\n");
        }
    }
    deck
}

fn kibibytes(field: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix(field)?.split_whitespace().next()?.parse().ok())
        .unwrap()
}

fn measure(config: &Path, rows: &str) {
    let (before, start) = (kibibytes("VmRSS:"), Instant::now());
    let core = Core::load(config);
    let (load, held, peak) =
        (start.elapsed(), kibibytes("VmRSS:") - before, kibibytes("VmHWM:") - before);

    let mut random = fastrand::Rng::with_seed(2);
    let numbers: Vec<_> =
        (0..LOOKUPS).map(|_| random.u64(10_u64.pow(11)..10_u64.pow(12)).to_string()).collect();
    let start = Instant::now();
    assert!(numbers.iter().all(|number| core.look_up(black_box(number))));
    let (lookup, session) =
        (start.elapsed() / LOOKUPS, core.call(1, &numbers[0], 100, 60).stored_bytes);
    println!(
        "{rows:>9} {:>7} ms {:>6} MiB {:>6} MiB {:>5} ns {session:>6} B",
        load.as_millis(),
        held / 1024,
        peak / 1024,
        lookup.as_nanos()
    );
}

fn main() {
    if let [_, mode, config, rows] = &std::env::args().collect::<Vec<_>>()[..]
        && mode == "measure"
    {
        return measure(config.as_ref(), rows);
    }
    println!("     rows       load     memory       peak   lookup  session");
    for rows in [30_000, 300_000, 3_000_000] {
        let folder = tempfile::tempdir().unwrap();
        let config = setup::write(folder.path(), CATALOG);
        std::fs::write(folder.path().join("catalog/world.csv"), deck(rows)).unwrap();
        let mut child = Command::new(std::env::current_exe().unwrap());
        assert!(child.arg("measure").arg(config).arg(rows.to_string()).status().unwrap().success());
    }
}
