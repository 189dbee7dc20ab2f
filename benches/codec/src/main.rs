//! Prints the ratios: `ratios [FILTER] [CHART.svg]`.

mod chart;

use std::{
    env, fs, io,
    time::{Duration, Instant},
};

use cpu_time::ThreadTime;
use fieldbridge_codec_bench::{Race, Side, against_itself, against_peers};

const TIME_A_RACE: Duration = Duration::from_secs(1);
const FEWEST_TURNS: usize = 7;

/// The outcome of a race, in nanoseconds an item.
struct Times<'a> {
    race: &'a Race,
    ours: f64,
    theirs: f64,
}

fn main() -> io::Result<()> {
    let (chart, filter): (Vec<_>, Vec<_>) = env::args().skip(1).partition(|word| word.ends_with(".svg"));
    let filter = filter.join(" ");

    println!("| Work | Peer | Ours, ns an item | Peer, ns an item | Ratio |\n|---|---|--:|--:|--:|");
    let (races, mut outcomes) = (against_peers(&filter), Vec::new());
    for times @ Times { race, ours, theirs } in races.iter().map(run) {
        println!("| {} | {} | {ours:.1} | {theirs:.1} | {:.1}× |", race.work, race.theirs.name, times.ratio());
        outcomes.push(times);
    }

    println!("\n| Work | Input | Against | ns an item | Speed |\n|---|---|---|--:|--:|");
    for times @ Times { race, ours, .. } in against_itself(&filter).iter().map(run) {
        let percent = times.ratio() * 100.0;
        println!("| {} | {} | {} | {ours:.1} | {percent:.0}% |", race.work, race.ours.name, race.theirs.name);
    }
    chart.iter().try_for_each(|path| fs::write(path, chart::draw(&outcomes)))
}

/// The sides take turns, so that other work on the machine slows both alike. The turn with the median ratio counts.
fn run(race: &Race) -> Times<'_> {
    let (start, mut turns) = (Instant::now(), Vec::new());
    while turns.len() < FEWEST_TURNS || start.elapsed() < TIME_A_RACE {
        turns.push(Times { race, ours: lap(&race.ours), theirs: lap(&race.theirs) });
    }
    turns.sort_by(|a, b| a.ratio().total_cmp(&b.ratio()));
    turns.swap_remove(turns.len() / 2)
}

fn lap(side: &Side) -> f64 {
    let start = ThreadTime::now();
    side.lap();
    start.elapsed().as_nanos() as f64 / side.items as f64
}

impl Times<'_> {
    fn ratio(&self) -> f64 {
        self.theirs / self.ours
    }
}
