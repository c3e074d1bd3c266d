//! Damage is seen, is not built on, and costs no good checkpoint.

use nix::errno::Errno;

use super::model::{Fault, ModelDisk};
use super::state::{JobValues, KIB, keep, noise, sound_ids};
use super::{manifest, pack, tiny_folder};
use crate::Error;
use crate::disk::Disk;
use crate::format::{PREAMBLE, preamble};

fn flip(bytes: &mut [u8]) {
    bytes[PREAMBLE + 100] ^= 1;
}

/// Checkpoints 1 to `count`, each with a pack of its own, and the last one's state.
fn folder_of(count: u64) -> (ModelDisk, JobValues) {
    let disk = ModelDisk::default();
    let mut state = JobValues::default();
    let mut store = disk.store(usize::MAX);
    for id in 1..=count {
        state.set(0, "value", noise(id, 4 * KIB)).save(&mut store);
    }
    (disk, state)
}

fn damaged_ids(disk: &ModelDisk) -> Vec<u64> {
    let report = disk.archive().verify(&|_, _| ()).unwrap();
    report.checkpoints.into_iter().filter_map(|(id, damage)| damage.and(Some(id))).collect()
}

#[test]
fn any_flipped_bit_or_wrong_length_is_damage() {
    let (whole, state) = tiny_folder();
    assert_eq!(JobValues::read(&whole.archive(), 1).unwrap(), state);
    for (name, size) in whole.sizes() {
        let check = |change: &dyn Fn(&mut Vec<u8>)| {
            let disk = whole.fork();
            disk.rot(&name, change);
            let report = disk.archive().verify(&|_, _| ()).unwrap();
            assert!(
                matches!(&report.checkpoints[..], [(1, Some(why))] if why.contains(&name)),
                "{report:?}"
            );
            assert_eq!(report.other_damage, [""; 0]);
            assert!(JobValues::read(&disk.archive(), 1).unwrap_err().is_damage());
            assert!(
                JobValues::restore(&mut disk.store(1), &disk.archive(), 1).unwrap_err().is_damage()
            );
        };
        for bit in 0..size * 8 {
            check(&|bytes| bytes[bit / 8] ^= 1 << (bit % 8));
        }
        (0..size)
            .chain([size + 1, size + 40])
            .for_each(|size| check(&|bytes| bytes.resize(size, 0)));
    }
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    for name in [manifest(1), pack(1)] {
        let (disk, _) = tiny_folder();
        disk.edit(&name, |bytes| *bytes = preamble(bytes.first_chunk().unwrap(), 2).into());
        disk.create("checkpoint.unfinished").unwrap();
        let before = disk.sizes();
        let errors = [
            disk.try_store(keep(1)).err(),
            JobValues::read(&disk.archive(), 1).err(),
            disk.archive().verify(&|_, _| ()).err(),
        ];
        for error in errors.map(Option::unwrap) {
            assert!(matches!(error, Error::Format { found: 2, supported: 1, .. }), "{error}");
            assert!(
                error
                    .to_string()
                    .contains(&format!("{name} has format 2, and this release reads format 1"))
            );
        }
        assert_eq!(disk.sizes(), before);
    }
}

#[test]
fn a_manifest_under_another_id_is_damage() {
    let (disk, _) = folder_of(1);
    disk.rename(&manifest(1), &manifest(9)).unwrap();
    assert_eq!(damaged_ids(&disk), [9]);
}

#[test]
fn a_new_store_reads_chunks_back_before_building_on_them() {
    let (disk, state) = folder_of(1);
    assert!(disk.fork().store(5).write(&state.draft(None)).unwrap().bytes_written < KIB as u64);

    disk.rot(&pack(1), |bytes| flip(bytes));
    let mut store = disk.store(5);
    assert!(store.write(&state.draft(None)).unwrap().bytes_written > 4 * KIB as u64);
    let report = disk.archive().verify(&|_, _| ()).unwrap();
    assert_eq!(
        report.checkpoints,
        [(1, None), (2, None)],
        "the new copy serves the old checkpoint too"
    );
    assert!(matches!(&report.other_damage[..], [why] if why.contains(&pack(1))));
    store.prune().unwrap();
    assert_eq!(sound_ids(&disk.archive()), [1, 2]);
}

#[test]
fn a_running_store_does_not_build_on_a_pack_that_changed_or_vanished() {
    let harms: [fn(&ModelDisk, &mut crate::Store); 4] = [
        |disk, _| disk.edit(&pack(1), |bytes| flip(bytes)),
        |disk, _| disk.edit(&pack(1), |bytes| bytes.truncate(100)),
        |disk, _| disk.remove(&pack(1)).unwrap(),
        |disk, store| {
            disk.rot(&pack(1), |bytes| flip(bytes));
            store.mark_unverified();
        },
    ];
    for harm in harms {
        let disk = ModelDisk::default();
        let mut state = JobValues::default();
        let mut store = disk.store(2);
        state.set(0, "value", noise(1, 4 * KIB)).save(&mut store);
        harm(&disk, &mut store);
        state.save(&mut store);
        assert_eq!(JobValues::read(&disk.archive(), 2).unwrap(), state);
        assert_eq!(sound_ids(&disk.archive()), [1, 2]);
    }
}

#[test]
fn readers_try_every_copy() {
    let (disk, state) = folder_of(1);
    let mut bytes = Vec::new();
    disk.rot(&pack(1), |original| bytes = original.clone());
    disk.create(&pack(2)).unwrap().append(&bytes).unwrap();
    for bad in [1, 2] {
        let disk = disk.fork();
        disk.rot(&pack(bad), |bytes| flip(bytes));
        assert_eq!(JobValues::read(&disk.archive(), 1).unwrap(), state);
        disk.store(1).prune().unwrap();
        assert_eq!(
            JobValues::read(&disk.archive(), 1).unwrap(),
            state,
            "pruning keeps the sound copy"
        );
    }
}

#[test]
fn damaged_checkpoints_do_not_count_and_age_out() {
    for name in [manifest(3), pack(3)] {
        for harm in [|bytes: &mut Vec<u8>| flip(bytes), |bytes: &mut Vec<u8>| bytes.truncate(50)] {
            let (disk, mut state) = folder_of(3);
            disk.rot(&name, harm);
            let mut store = disk.store(2);
            assert!(JobValues::restore(&mut store, &disk.archive(), 3).unwrap_err().is_damage());
            JobValues::restore(&mut store, &disk.archive(), 2).unwrap();
            store.prune().unwrap();
            assert_eq!(disk.ids(), [1, 2, 3]);
            state.set(0, "value", noise(4, KIB)).save(&mut store);
            assert_eq!(disk.ids(), [2, 3, 4]);
            state.save(&mut store);
            assert_eq!(sound_ids(&disk.archive()), [4, 5]);
            assert_eq!(disk.sizes().len(), 3);
        }
    }
}

#[test]
fn pruning_reads_the_newest_checkpoint_before_it_gives_up_older_ones() {
    let (disk, _) = folder_of(3);
    disk.rot(&pack(3), |bytes| flip(bytes));
    disk.store(1).prune().unwrap();
    assert_eq!((disk.ids(), damaged_ids(&disk)), (vec![2, 3], vec![3]));
}

#[test]
fn after_damage_that_shows_on_opening_only_verified_checkpoints_count() {
    for name in [manifest(4), pack(4)] {
        let (disk, _) = folder_of(5);
        disk.rot(&name, |bytes| bytes.truncate(50));
        disk.rot(&pack(3), |bytes| flip(bytes));
        disk.store(2).prune().unwrap();
        assert_eq!((disk.ids(), damaged_ids(&disk)), (vec![2, 3, 4, 5], vec![3, 4]));
    }
}

#[test]
fn a_running_store_notices_damage_to_older_checkpoints() {
    for (name, silent) in
        [(manifest(3), false), (pack(3), false), (manifest(3), true), (pack(3), true)]
    {
        let disk = ModelDisk::default();
        let mut state = JobValues::default();
        let mut store = disk.store(2);
        for id in 1..=4 {
            if id == 4 && silent {
                disk.rot(&name, |bytes| flip(bytes));
                store.mark_unverified();
            } else if id == 4 {
                disk.edit(&name, |bytes| flip(bytes));
            }
            state.set(0, "value", noise(id, KIB)).save(&mut store);
        }
        assert_eq!((disk.ids(), damaged_ids(&disk)), (vec![2, 3, 4], vec![3]));
    }
}

#[test]
fn silent_damage_to_an_outgoing_manifest_does_not_fail_pruning() {
    let (disk, mut state) = folder_of(1);
    let mut store = disk.store(1);
    disk.rot(&manifest(1), |bytes| flip(bytes));
    state.set(0, "value", noise(2, KIB)).save(&mut store);
    assert_eq!(disk.sizes().into_keys().collect::<Vec<_>>(), [pack(2), manifest(2)]);
}

#[test]
fn a_mended_file_brings_its_checkpoint_back() {
    for name in [manifest(2), pack(2)] {
        let (disk, state) = folder_of(2);
        let toggle = || disk.edit(&name, |bytes| *bytes.last_mut().unwrap() ^= 1);
        toggle();
        disk.store(1).prune().unwrap();
        toggle();
        assert_eq!(JobValues::read(&disk.archive(), 2).unwrap(), state);
    }
}

#[test]
fn compaction_does_not_spread_damage() {
    let disk = ModelDisk::default();
    let mut state = JobValues::default();
    let mut store = disk.store(1);
    state.set(0, "a", noise(1, KIB)).set(0, "b", noise(2, 30 * KIB)).save(&mut store);
    disk.rot(&pack(1), |bytes| flip(bytes));
    state.set(0, "b", vec![]).save(&mut store);
    assert_eq!(damaged_ids(&disk), [2]);
    state.save(&mut store);
    assert_eq!(
        sound_ids(&disk.archive()),
        [3],
        "compaction met the damage, so the value was stored anew"
    );
    assert!(disk.used() < 2 * KIB);
}

#[test]
fn a_refused_read_is_not_damage() {
    let (disk, state) = folder_of(2);
    for step in 0.. {
        let archive = disk.archive();
        disk.fail_after(step, Fault::Refuse(Errno::EMFILE));
        let read = JobValues::read(&archive, 2).map(|read| assert_eq!(read, state));
        let verified = archive.verify(&|_, _| ()).map(|report| {
            assert_eq!(
                (report.checkpoints, report.other_damage),
                (vec![(1, None), (2, None)], vec![])
            );
        });
        assert!(
            [read, verified]
                .iter()
                .all(|outcome| matches!(outcome, Ok(()) | Err(Error::Io { .. })))
        );
        if !disk.end_fault() {
            break;
        }
    }
}
