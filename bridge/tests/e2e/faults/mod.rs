//! Random faults against the real binary, while the simulators keep the truth.
//!
//! `FAULTS` sets their number and `SEED` their order. `ONLY=Pause,Kill` keeps to some kinds.
#![cfg_attr(not(target_os = "linux"), allow(dead_code, reason = "some faults need Linux"))]

mod checks;
mod fault;
mod inflict;
mod plant;
mod truth;

use jiff::Timestamp;

use plant::Plant;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_is_lost_wrong_stale_or_repeated_through_random_faults() {
    let count = setting("FAULTS", 30);
    let seed = setting("SEED", 1);
    let only = std::env::var("ONLY").unwrap_or_default();
    let is_wanted = |fault: &fault::Fault| only.split(',').any(|kind| format!("{fault:?}").starts_with(kind));

    let mut plant = Plant::start(seed).await;
    for (fault, duration) in fault::sequence(seed).filter(|(fault, _)| is_wanted(fault)).take(count as usize) {
        eprintln!("{:.3} after step {}: {fault:?} for {duration:?}", Timestamp::now(), plant.truth.steps.len());
        plant.suffer(fault, duration).await;
    }
    println!("{count} faults, seed {seed}:");
    checks::all(&mut plant).await;
}
