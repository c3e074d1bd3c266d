//! Kills, power losses and failures at every step of opening, restoring, writing and pruning.

use std::sync::LazyLock;

use fastrand::Rng;
use nix::errno::Errno;

use super::model::{Fault, ModelDisk};
use super::state::{JobValues, KIB, noise, sound_ids};
use crate::{Error, Options, Result, Store};

const LABELLED: usize = 3;

/// A job whose checkpoints span several packs, empty some, thin others out, and bring back old bytes.
static STAGES: LazyLock<Vec<JobValues>> = LazyLock::new(|| {
    let mut state = JobValues::default();
    let mut stage = |changes: &[(&str, Vec<u8>)]| {
        for (name, bytes) in changes {
            state.set(name.len() % 2, name, bytes.clone());
        }
        state.clone()
    };
    vec![
        stage(&[
            ("grid", noise(0, 200 * KIB)),
            ("text", b"word ".repeat(900)),
            ("a", noise(1, 300)),
            ("n", vec![0]),
        ]),
        stage(&[("grid", [noise(0, 64 * KIB), noise(2, 2 * KIB)].concat())]),
        stage(&[("grid", noise(3, 9 * KIB)), ("b", noise(4, 400))]),
        stage(&[("grid", noise(5, 500))]),
        stage(&[("n", vec![1])]),
        stage(&[("grid", noise(3, 9 * KIB)), ("c", noise(6, 200))]),
        stage(&[("grid", vec![]), ("a", noise(7, 300))]),
    ]
});

/// What the job has been promised so far.
#[derive(Clone, Default)]
struct Promises {
    next_stage: usize,
    /// The id and stage of each checkpoint that was reported durable.
    durable: Vec<(u64, usize)>,
}

impl Promises {
    fn resume(&self, disk: &ModelDisk, options: Options) -> Result<Store> {
        let mut store = disk.try_store(options)?;
        let archive = disk.archive();
        if let Some(&id) = archive.ids()?.last() {
            assert!(STAGES.contains(&JobValues::restore(&mut store, &archive, id)?));
        }
        Ok(store)
    }

    fn run_to(&mut self, store: &mut Store, end: usize) -> Result<()> {
        store.prune()?;
        for stage in self.next_stage..end.min(STAGES.len()) {
            let id = store.write(&STAGES[stage].draft((stage == LABELLED).then_some("label")))?.id;
            assert!(self.durable.iter().all(|(earlier, _)| *earlier < id));
            self.durable.push((id, stage));
            self.next_stage += 1;
            store.prune()?;
        }
        Ok(())
    }

    /// Every checkpoint there is whole, and none is missing that retention should have kept.
    fn check(&self, disk: &ModelDisk, options: Options) {
        let archive = disk.archive();
        let ids = sound_ids(&archive);
        let unlabelled_after = |id| {
            ids.iter().filter(|n| **n > id && archive.summary(**n).unwrap().label.is_none()).count()
        };
        for &(id, stage) in &self.durable {
            if ids.contains(&id) {
                assert_eq!(JobValues::read(&archive, id).unwrap(), STAGES[stage]);
            } else {
                assert!(
                    stage != LABELLED && unlabelled_after(id) >= options.keep,
                    "{id} is not among {ids:?}"
                );
            }
        }
    }

    fn check_power_losses(&self, disk: &ModelDisk, options: Options, rng: &mut Rng) -> ModelDisk {
        let mut disks = disk.power_losses(rng);
        for disk in &disks {
            self.check(disk, options);
        }
        disks.swap_remove(rng.usize(..disks.len()))
    }

    /// The job can end, and nothing is left over.
    fn finish(&mut self, disk: &ModelDisk, store: &mut Store, options: Options) {
        self.run_to(store, STAGES.len()).unwrap();
        self.check(disk, options);
        let sizes = disk.sizes();
        assert!(sizes.keys().all(|name| !name.contains("unfinished")), "{sizes:?}");
        assert!(disk.used() < if options.keep == 1 { 12 * KIB } else { 24 * KIB }, "{sizes:?}");
    }
}

/// Runs the job with `fault` at each of its steps in turn, and hands over what is left of it.
fn at_every_step(
    fault: Fault,
    then: impl Fn(Promises, ModelDisk, Option<Store>, Options, &mut Rng),
) {
    for options in [Options { keep: 1, compress: false }, Options { keep: 2, compress: true }] {
        for step in 0.. {
            let mut job = Promises::default();
            let disk = ModelDisk::default();
            let mut store = None;
            disk.fail_after(step, fault);
            let outcome = [2, STAGES.len()].into_iter().try_for_each(|end| {
                store = None;
                let resumed = job.resume(&disk, options)?;
                job.run_to(store.insert(resumed), end)
            });
            assert!(matches!(outcome, Ok(()) | Err(Error::Io { .. })), "step {step}: {outcome:?}");
            if !disk.end_fault() {
                assert!(step > 200 && outcome.is_ok());
                break;
            }
            println!("{fault:?} at step {step} with {options:?}");
            then(job, disk, store, options, &mut Rng::with_seed(step));
        }
    }
}

#[test]
fn power_loss_at_any_step_leaves_whole_checkpoints() {
    at_every_step(Fault::Kill, |mut job, disk, _, options, rng| {
        let disk = job.check_power_losses(&disk, options, rng);
        let mut store = job.resume(&disk, options).unwrap();
        job.finish(&disk, &mut store, options);
    });
}

/// The successor sees names that are not durable yet, and must not rely on them.
#[test]
fn power_loss_soon_after_a_kill_leaves_whole_checkpoints() {
    at_every_step(Fault::Kill, |mut job, disk, _, options, rng| {
        let promised = job.clone();
        disk.record_history();
        let mut store = job.resume(&disk, options).unwrap();
        job.run_to(&mut store, job.next_stage + 1).unwrap();
        for moment in disk.history() {
            promised.check_power_losses(&moment, options, rng);
        }
        job.check_power_losses(&disk, options, rng);
    });
}

#[test]
fn failure_at_any_step_loses_nothing_and_the_same_store_recovers() {
    for fault in [Fault::Refuse(Errno::ENOSPC), Fault::FailLate, Fault::Full] {
        at_every_step(fault, |mut job, disk, store, options, rng| {
            job.check_power_losses(&disk, options, rng);
            let mut store = store.unwrap_or_else(|| job.resume(&disk, options).unwrap());
            job.finish(&disk, &mut store, options);
            job.check_power_losses(&disk, options, rng);
        });
    }
}

#[test]
fn a_failed_write_leaves_no_file_behind() {
    for fault in [Fault::Refuse(Errno::ENOSPC), Fault::FailLate, Fault::Full] {
        for step in 0.. {
            let disk = ModelDisk::default();
            let mut store = disk.store(1);
            STAGES[6].save(&mut store);
            let before = disk.sizes();
            disk.fail_after(step, fault);
            let outcome = store.write(&STAGES[0].draft(None));
            if !disk.end_fault() {
                break;
            }
            assert!(
                outcome.is_ok() || disk.sizes() == before,
                "{fault:?} at step {step}: {:?}",
                disk.sizes()
            );
        }
    }
}

#[test]
fn pruning_frees_space_on_a_full_disk() {
    let disk = ModelDisk::default();
    let mut store = disk.store(1);
    store.write(&STAGES[0].draft(None)).unwrap();
    store.write(&STAGES[6].draft(None)).unwrap();
    let before = disk.used();
    disk.fail_after(0, Fault::Full);
    assert!(matches!(store.prune(), Err(Error::Io { .. })), "compaction has no room");
    assert!(disk.used() < before / 2);
    assert_eq!(sound_ids(&disk.archive()), [2]);
}

#[test]
fn opening_clears_the_packs_of_an_unfinished_checkpoint() {
    for step in 0.. {
        let disk = ModelDisk::default();
        let mut store = disk.store(1);
        disk.fail_after(step, Fault::Kill);
        if store.write(&STAGES[0].draft(None)).is_ok() {
            break;
        }
        disk.end_fault();
        disk.store(1);
        assert!(disk.sizes().is_empty() || sound_ids(&disk.archive()) == [1], "{:?}", disk.sizes());
    }
}
