//! Costs, counted in steps of the disk and in bytes.

use std::collections::{HashSet, VecDeque};

use fastrand::Rng;

use super::model::ModelDisk;
use super::state::{JobValues, KIB, noise, sound_ids};

/// The steps that each of three equal spans of `total` checkpoints takes, after one span to settle.
fn steps_by_span(
    disk: &ModelDisk,
    keep: usize,
    total: u64,
    label: Option<&str>,
    keys: u64,
) -> Vec<u64> {
    let mut store = disk.store(keep);
    let mut state = JobValues::default();
    let span = total / 4;
    let mut run = |ids: std::ops::Range<u64>| {
        let before = disk.steps();
        for id in ids {
            state.set(0, &(id % keys).to_string(), noise(id, 200));
            store.write(&state.draft(label)).unwrap();
            store.prune().unwrap();
        }
        disk.steps() - before
    };
    (0..4).map(|n| run(n * span..(n + 1) * span)).skip(1).collect()
}

#[test]
fn cost_stays_flat_however_many_checkpoints_are_written_or_kept() {
    for (keep, total, label) in
        [(5, 10_000, None), (usize::MAX, 2000, None), (5, 2000, Some("label"))]
    {
        let disk = ModelDisk::default();
        let spans = steps_by_span(&disk, keep, total, label, 3);
        assert!(spans[2] * 100 < spans[0] * 125, "{spans:?}");
        assert_eq!(sound_ids(&disk.archive()).len(), if total == 10_000 { 5 } else { 2000 });
    }
}

#[test]
fn small_packs_do_not_pile_up() {
    let disk = ModelDisk::default();
    let spans = steps_by_span(&disk, 1, 800, None, u64::MAX);
    assert!(spans[2] * 100 < spans[0] * 125, "{spans:?}");
    assert!(disk.sizes().len() <= 66);
    assert_eq!(JobValues::read(&disk.archive(), 800).unwrap().0.len(), 800);
}

#[test]
fn the_folder_stays_within_twice_what_its_checkpoints_need() {
    for seed in 0..6 {
        let disk = ModelDisk::default();
        let mut state = JobValues::default();
        let mut rng = Rng::with_seed(seed);
        let keep = 1 + seed as usize % 3;
        let mut store = disk.store(keep);
        let mut retained = VecDeque::new();
        for _ in 0..120 {
            for _ in 0..rng.usize(1..12) {
                // Low keys change often and high ones rarely, which leaves packs partly used.
                let key = rng.usize(..40).min(rng.usize(..40));
                state.set(
                    key % 2,
                    &key.to_string(),
                    noise(rng.u64(..), rng.usize(4 * KIB..12 * KIB)),
                );
            }
            if rng.u8(..10) == 0 {
                state.0.retain(|_, _| rng.bool());
                store = disk.store(keep);
            }
            retained.push_front((state.save(&mut store), state.clone()));
            retained.truncate(keep);
            let values: HashSet<_> = retained
                .iter()
                .flat_map(|(_, state)| state.0.values())
                .map(|(_, bytes)| bytes)
                .collect();
            assert!(
                disk.used() <= 2 * values.iter().map(|bytes| bytes.len()).sum::<usize>() + KIB,
                "seed {seed}"
            );
        }
        for (id, state) in retained {
            assert_eq!(JobValues::read(&disk.archive(), id).unwrap(), state);
        }
    }
}

#[test]
fn nothing_is_read_twice_or_needlessly() {
    let disk = ModelDisk::default();
    let mut state = JobValues::default();
    let read_by = |work: &mut dyn FnMut()| {
        let before = disk.bytes_read();
        work();
        (disk.bytes_read() - before) as usize
    };
    state.set(0, "value", noise(1, 1000 * KIB));
    let mut store = disk.store(3);
    assert!(read_by(&mut || (0..5).for_each(|_| _ = state.save(&mut store))) < 10 * KIB);
    assert!(read_by(&mut || _ = disk.archive().summary(5).unwrap()) < 300);
    assert!(read_by(&mut || _ = sound_ids(&disk.archive())).abs_diff(disk.used()) < 100);

    let mut store = disk.store(3);
    JobValues::restore(&mut store, &disk.archive(), 5).unwrap();
    assert!(
        read_by(&mut || _ = state.save(&mut store)) < 10 * KIB,
        "what a restore verified is trusted"
    );
}
