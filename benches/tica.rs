//! How many requests TICA saves over checks at fixed intervals, for the same calls, and how its
//! three versions compare for sessions that count volume too.

mod setup;

use tariffa::bench::Core;

const CALLS: u64 = 100_000;
const WAYS: [(&str, &str); 4] = [
    ("every 30 s", "quota = 30"),
    ("every 60 s", "quota = 60"),
    ("every 300 s", "quota = 300"),
    ("TICA", "tica = true"),
];

/// Each way prices a call by the same sum of a home rate and a foreign formula.
fn catalog() -> String {
    let ways = WAYS.iter().enumerate().map(|(group, (name, keys))| {
        format!("[[service]]\nid = '{name}'\nmatch.rating_group = {group}\ntariff = '{name}'\n[[tariff]]\nid = '{name}'\nsum = ['home', 'foreign']\n{keys}\n")
    });
    let parts = "[[tariff]]\nid = 'home'\nunit = 'second'\nrate = { price = '1', per = 60, step = 1 }\n\
                 [[tariff]]\nid = 'foreign'\nunit = 'second'\nformula = '0.5 * sqrt(seconds)'\n";
    ways.collect::<String>() + parts
}

/// A call ends in any second with the same chance, and lasts three minutes on average.
fn length(random: &mut fastrand::Rng) -> u64 {
    (1..).find(|_| random.u8(..180) == 0).unwrap()
}

fn compare_with_fixed_checks() {
    let folder = tempfile::tempdir().unwrap();
    let core = Core::load(&setup::write(folder.path(), &catalog()));
    println!(
        "{CALLS} calls; funds from 1 to 100\n      checks   requests   seconds talked   overdrawn"
    );
    for (group, (name, _)) in (0..).zip(WAYS) {
        let mut random = fastrand::Rng::with_seed(1);
        let calls: Vec<_> = (0..CALLS)
            .map(|_| core.call(group, "41", random.u32(1..=100), length(&mut random)))
            .collect();
        let (requests, seconds) =
            calls.iter().fold((0, 0), |sums, call| (sums.0 + call.requests, sums.1 + call.seconds));
        println!(
            "{name:>12} {requests:>10} {seconds:>16} {:>11}",
            calls.iter().filter(|call| call.overdrawn).count()
        );
    }
}

const SESSIONS: u64 = 10_000;
/// 10 Mbit/s. Each kind of traffic has about a tenth of that on average.
const PEAK_RATE: u64 = 1_250_000;
const VERSIONS: [(&str, &str); 4] =
    [("fixed", "false"), ("peak", "true"), ("last", "'last'"), ("all", "'all'")];

/// Gives the octets of a second from those of the second before, if there was one.
type Traffic = fn(&mut fastrand::Rng, Option<u64>) -> u64;

const TRAFFIC: [(&str, Traffic); 3] =
    [("steady", steady), ("bursty", bursty), ("changing", changing)];

fn steady(random: &mut fastrand::Rng, _: Option<u64>) -> u64 {
    random.u64(100_000..=150_000)
}

/// Bursts of 10 s at the peak rate and pauses of 90 s, on average.
fn bursty(random: &mut fastrand::Rng, before: Option<u64>) -> u64 {
    let is_burst =
        if before == Some(PEAK_RATE) { random.u8(..10) != 0 } else { random.u8(..90) == 0 };
    if is_burst { PEAK_RATE } else { 0 }
}

/// A new rate every five minutes on average.
fn changing(random: &mut fastrand::Rng, before: Option<u64>) -> u64 {
    let kept = before.filter(|_| random.u16(..300) != 0);
    kept.unwrap_or_else(|| 12_500_u64 << random.u8(..6))
}

/// 1 a minute and 1 for 10 MB. Without TICA, a grant is 300 s and 10 MB.
fn volume_catalog() -> String {
    let versions = VERSIONS.iter().enumerate().map(|(group, (name, tica))| {
        let peak = if *tica == "false" { String::new() } else { format!("peak_rate = {PEAK_RATE}") };
        format!("[[service]]\nid = '{name}'\nmatch.rating_group = {group}\ntariff = '{name}'\n[[tariff]]\nid = '{name}'\nsum = ['time', 'volume']\ntica = {tica}\n{peak}\n")
    });
    let parts = "[[tariff]]\nid = 'time'\nunit = 'second'\nrate = { price = '1', per = 60, step = 1 }\n\
                 [[tariff]]\nid = 'volume'\nunit = 'octet'\nrate = { price = '1', per = 10000000, step = 1000 }\n";
    versions.collect::<String>() + parts
}

/// The octets of each second of a session, which lasts half an hour on average.
fn session(random: &mut fastrand::Rng, traffic: Traffic) -> Vec<u64> {
    let mut seconds = vec![traffic(random, None)];
    while random.u16(..1800) != 0 {
        seconds.push(traffic(random, seconds.last().copied()));
    }
    seconds
}

fn compare_versions() {
    let folder = tempfile::tempdir().unwrap();
    let core = Core::load(&setup::write(folder.path(), &volume_catalog()));
    println!("\n{SESSIONS} sessions of time and volume; funds from 1 to 100");
    println!(" traffic   checks   requests a session   seconds used   overdrawn");
    for (kind, traffic) in TRAFFIC {
        for (group, (name, _)) in (0..).zip(VERSIONS) {
            let mut random = fastrand::Rng::with_seed(1);
            let (mut requests, mut seconds, mut overdrawn) = (0_u64, 0_u64, 0_u64);
            for _ in 0..SESSIONS {
                let funds = random.u32(1..=100);
                let called = core.stream(group, funds, &session(&mut random, traffic));
                requests += called.requests;
                seconds += called.seconds;
                overdrawn += u64::from(called.overdrawn);
            }
            let (whole, hundredths) = (requests / SESSIONS, requests * 100 / SESSIONS % 100);
            println!(
                "{kind:>8} {name:>8} {whole:>17}.{hundredths:02} {seconds:>14} {overdrawn:>11}"
            );
        }
    }
}

fn main() {
    compare_with_fixed_checks();
    compare_versions();
}
