//! Each side of each race, under criterion.

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use fieldbridge_codec_bench::{against_itself, against_peers};

fn races(criterion: &mut Criterion) {
    for race in against_peers("").into_iter().chain(against_itself("")) {
        let mut group = criterion.benchmark_group(race.work);
        let pairing = format!("{} against {}", race.ours.name, race.theirs.name);
        for (role, side) in [("first", &race.ours), ("second", &race.theirs)] {
            group.throughput(Throughput::Elements(side.items as u64));
            group.bench_function(BenchmarkId::new(&pairing, role), |bencher| bencher.iter(|| side.lap()));
        }
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10);
    targets = races
}
criterion_main!(benches);
