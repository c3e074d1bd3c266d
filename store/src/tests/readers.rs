//! The writer moves or prunes data between any two steps of a reader.

use super::model::ModelDisk;
use super::state::{JobValues, KIB, noise, sound_ids};
use crate::{Archive, Error};

/// Checkpoint 2 shares a pack with checkpoint 1. `read` is interrupted by a pruning, which compacts
/// that pack, and if `supersede`, by a checkpoint 3 that shares nothing and displaces both.
fn at_every_step(supersede: bool, read: impl Fn(&Archive, &JobValues)) {
    for step in 0.. {
        let disk = ModelDisk::default();
        let mut state = JobValues::default();
        let mut store = disk.store(1);
        state
            .set(0, "a", noise(1, KIB))
            .set(0, "b", noise(2, 30 * KIB))
            .set(1, "c", noise(3, KIB))
            .save(&mut store);
        store.write(&state.set(0, "b", noise(4, KIB)).draft(None)).unwrap();
        disk.interrupt_after(step, move || {
            store.prune().unwrap();
            if supersede {
                JobValues::default().set(0, "a", noise(5, KIB)).save(&mut store);
            }
        });
        read(&disk.archive(), &state);
        if !disk.was_interrupted() {
            assert!(step > 15);
            break;
        }
        assert!(!disk.sizes().contains_key(&super::pack(1)));
    }
}

#[test]
fn a_read_survives_compaction() {
    at_every_step(false, |archive, state| assert_eq!(JobValues::read(archive, 2).unwrap(), *state));
}

#[test]
fn a_read_of_a_pruned_checkpoint_finishes_or_says_that_it_is_gone() {
    at_every_step(true, |archive, state| match JobValues::read(archive, 2) {
        Ok(read) => assert_eq!(read, *state),
        Err(error) => assert!(matches!(error, Error::Gone { id: 2 }), "{error}"),
    });
}

#[test]
fn verify_takes_neither_pruning_nor_compaction_for_damage() {
    at_every_step(false, |archive, _| assert!(sound_ids(archive).contains(&2)));
    at_every_step(true, |archive, _| assert!(!sound_ids(archive).is_empty()));
}

#[test]
fn a_folder_that_always_has_a_checkpoint_is_never_listed_as_empty() {
    for step in 0..4 {
        let disk = ModelDisk::default();
        let mut store = disk.store(1);
        JobValues::default().save(&mut store);
        disk.interrupt_after(step, move || assert_eq!(JobValues::default().save(&mut store), 2));
        assert!(!disk.ids().is_empty());
        disk.was_interrupted();
    }
}
