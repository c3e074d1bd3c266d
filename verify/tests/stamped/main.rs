//! `stamped` with its real arena, in the simulator.

mod counting;
mod memory;
mod script;
mod shared;
mod steps;
mod trial;
mod weak;

use counting::Defect;
use trial::{PROCESSES, Trial, Trouble};

fn seeds(default: u64) -> std::ops::Range<u64> {
    0..default * std::env::var("SOAK").map_or(1, |times| times.parse().unwrap())
}

#[track_caller]
fn passes(trial: Trial) -> trial::Counts {
    trial.run().unwrap_or_else(|why| panic!("{trial:?}\n{why}"))
}

/// Runs the trial with `trouble` at each step of each process. Returns how many runs that made.
fn at_every_step(seed: u64, trouble: impl Fn(usize, u64) -> Trouble) -> u64 {
    let calm = passes(Trial::new(seed, Trouble::None));
    for process in 0..PROCESSES {
        for step in 0..calm.steps[process] {
            passes(Trial::new(seed, trouble(process, step)));
        }
    }
    calm.steps.iter().sum()
}

#[test]
fn linearizable_and_bounded_with_random_kills() {
    let kills: u64 =
        seeds(4000).map(|seed| passes(Trial::new(seed, Trouble::RandomKills)).kills).sum();
    assert!(kills > 4000, "only {kills} kills");
}

#[test]
fn a_kill_at_every_step_of_commits_and_scans() {
    let runs: u64 = seeds(8)
        .map(|seed| {
            at_every_step(seed, |process, step| Trouble::Kill { process, step, again: None })
        })
        .sum();
    assert!(runs > 5000, "only {runs} runs");
}

#[test]
fn a_kill_at_every_step_of_recovery_from_a_kill_at_every_step() {
    for seed in seeds(1) {
        for step in 0..passes(Trial::new(seed, Trouble::None)).steps[0] {
            let once = passes(Trial::new(seed, Trouble::Kill { process: 0, step, again: None }));
            assert!(once.last_recovery > 0);
            for again in 0..once.last_recovery {
                passes(Trial::new(seed, Trouble::Kill { process: 0, step, again: Some(again) }));
            }
        }
    }
}

#[test]
fn the_others_finish_with_any_process_frozen_at_any_step() {
    for seed in seeds(6) {
        at_every_step(seed + 100, |process, step| Trouble::Freeze { process, step });
    }
}

#[test]
fn a_failure_at_every_allocation_leaves_no_trace() {
    let mut failed_commits = 0;
    for seed in seeds(60) {
        for request in 0..passes(Trial::new(seed, Trouble::None)).page_requests {
            // One failure is retried; a run of them fails the commit, or every later one too.
            for count in [1, 2, u64::MAX] {
                failed_commits +=
                    passes(Trial::new(seed, Trouble::NoPages { request, count })).failed_commits;
            }
        }
    }
    assert!(failed_commits > 1000, "only {failed_commits} commits failed");
}

#[test]
fn each_broken_variant_is_caught() {
    use Defect::*;
    for defect in [
        NoHelpForPendingSeat,
        NoHelpForUnsetStamp,
        ClockReadBeforeHead,
        RestartWithoutForward,
        RestartWithoutAbort,
    ] {
        let broken =
            |seed| Trial { defect: Some(defect), ..Trial::new(seed, Trouble::RandomKills) };
        let caught = (0..200_000).find(|&seed| broken(seed).run().is_err());
        let seed = caught.unwrap_or_else(|| panic!("{defect:?} was not caught"));
        println!("{defect:?} is caught by seed {seed}");
        passes(Trial::new(seed, Trouble::RandomKills));
    }
}
