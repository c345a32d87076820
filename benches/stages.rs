//! What one request costs in the codec, in rating and in the core, with the shipped catalog.

use std::hint::black_box;
use std::path::Path;

use criterion::{Criterion, criterion_group, criterion_main};
use tariffa::bench::Core;

fn stages(criterion: &mut Criterion) {
    let core = Core::load(&Path::new(env!("CARGO_MANIFEST_DIR")).join("config/tariffa.toml"));
    let bytes = core.sample();
    let mut exchange = core.decode(&bytes).expect("the sample is a request");
    assert!(core.price("voice", "41440000000", 130));

    criterion
        .bench_function("codec/read a request", |run| run.iter(|| core.decode(black_box(&bytes))));
    criterion.bench_function("rating/price a call, with reasons", |run| {
        run.iter(|| core.price("voice", "41440000000", black_box(130)))
    });
    criterion.bench_function("core/first request of a session", |run| {
        run.iter(|| core.charge(black_box(&mut exchange)))
    });
    criterion.bench_function("codec/write an answer", |run| {
        run.iter(|| core.encode(black_box(&exchange)))
    });
}

criterion_group!(benches, stages);
criterion_main!(benches);
