//! Steps, the line, holding it and going back to it.

mod actors;
mod costs;
mod races;
pub mod sabotage;
mod trial;

use sabotage::Flaw;
use trial::{Outcome, Trial, Trouble};

use crate::seeds;

#[track_caller]
fn passes(trial: Trial) -> Outcome {
    trial.run().unwrap_or_else(|why| panic!("{trial:?}\n{why}"))
}

#[test]
fn all_workers_keep_the_line_with_and_without_barriers_under_random_kills() {
    let logs: Vec<_> =
        seeds(1500).map(|seed| passes(Trial::new(seed, Trouble::RandomKills)).log).collect();
    let total = |count: fn(&actors::Log) -> u64| logs.iter().map(count).sum::<u64>();
    assert!(total(|log| log.lines_held) > 5000);
    assert!(total(|log| log.steps_reached) > 2000);
    assert!(total(|log| log.steps_let_go) > 50);
    assert!(total(|log| log.steps_undone) > 200);
}

#[test]
fn a_kill_at_every_access_of_steps_and_holds() {
    for seed in seeds(4) {
        for access in 0..passes(Trial::new(seed, Trouble::None)).accesses {
            passes(Trial::new(seed, Trouble::Kill { access, again: None }));
        }
    }
}

#[test]
fn a_kill_at_every_access_of_a_rollback() {
    let mut runs = 0;
    for seed in seeds(2).map(|seed| seed / 2 * 4 + seed % 2) {
        let accesses = passes(Trial::new(seed, Trouble::None)).accesses;
        for access in (1..8).map(|eighths| accesses * eighths / 8) {
            let once = passes(Trial::new(seed, Trouble::Kill { access, again: None }));
            for again in 0..once.first_rollback_accesses {
                passes(Trial::new(seed, Trouble::Kill { access, again: Some(again) }));
                runs += 1;
            }
        }
    }
    assert!(runs > 1000, "only {runs} runs");
}

/// Those that need a rarer schedule are in `races`.
#[test]
fn each_broken_variant_of_steps_is_caught() {
    use Flaw::*;
    for flaw in [
        NoTestForSharing,
        PledgeCountsEarly,
        RestartKeepsPledge,
        HoldNotCounted,
        HoldOfOriginIgnored,
        RollbackOnlyCloses,
    ] {
        let broken = |seed| Trial { flaw: Some(flaw), ..Trial::new(seed, Trouble::RandomKills) };
        let caught = (0..20_000).find(|&seed| broken(seed).run().is_err());
        let seed = caught.unwrap_or_else(|| panic!("{flaw:?} was not caught"));
        println!("{flaw:?} is caught by seed {seed}");
        passes(Trial::new(seed, Trouble::RandomKills));
    }
}
