//! How many requests TICA saves over checks at fixed intervals, for the same calls.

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

fn main() {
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
