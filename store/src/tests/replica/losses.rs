//! A replica that has lost objects, or that is still being copied from another bucket.

use super::bucket::StoredObjects;
use super::*;

/// Removes the objects whose keys have this ending, and returns them.
fn take(bucket: &ModelBucket, ending: &str) -> StoredObjects {
    let taken = keys(bucket, ending).into_iter();
    taken.map(|key| bucket.objects().remove_entry(&key).unwrap()).collect()
}

fn with_one_checkpoint(bucket: &ModelBucket) -> Machine {
    let mut machine = Machine::new(bucket, 2);
    machine.change("value", 1, 30 * KIB);
    machine.upload().unwrap();
    machine
}

#[test]
fn what_is_left_of_a_checkpoint_never_passes_for_a_job_without_one() {
    let losses: [&[&str]; 4] =
        [&[".manifest"], &[".manifest", ".head"], &[".manifest", ".pack"], &[".manifest", ".pack"]];
    for (lost, damages_head) in losses.into_iter().zip([false, false, false, true]) {
        let bucket = ModelBucket::default();
        with_one_checkpoint(&bucket);
        for ending in lost {
            take(&bucket, ending);
        }
        if damages_head {
            for head in bucket.objects().values_mut() {
                head[30] ^= 1;
            }
        }
        for _ in 0..2 {
            let mut machine = Machine::new(&bucket, 2);
            assert_eq!(machine.replica.inspect().unwrap().highest_id, Some(1), "{lost:?}");
            let read = replica::archive(Arc::new(bucket.clone()));
            assert!(matches!(read, Err(Error::Damaged { .. })), "{lost:?}");
            machine.replica.take_over(4, false).unwrap();
        }
    }
}

#[test]
fn a_first_upload_that_is_cut_off_at_any_request_leaves_no_sign_of_damage() {
    for step in 0.. {
        let bucket = ModelBucket::default();
        let mut old = Machine::new(&bucket, 2);
        old.change("value", 1, 200 * KIB);
        old.link.fail_after(step, super::bucket::RequestFault::Outage);
        if old.upload().is_ok() {
            assert!(step > 10);
            break;
        }
        let found = Machine::new(&bucket, 2).replica.inspect().unwrap();
        assert_eq!(found.highest_id, sound_ids(&found.archive).pop(), "{step}");
    }
}

#[test]
fn objects_that_come_back_after_a_takeover_count_again() {
    for ending in [".pack", ".manifest"] {
        for fresh in [false, true] {
            let bucket = ModelBucket::default();
            let old = with_one_checkpoint(&bucket);
            let late = take(&bucket, ending);
            Machine::new(&bucket, 2).replica.take_over(4, fresh).unwrap();
            bucket.objects().extend(late);

            let place = bucket.other(if fresh { "job-1/" } else { "" });
            let archive = replica::archive(Arc::new(place)).unwrap().unwrap();
            assert_eq!(JobValues::read(&archive, 1).unwrap(), old.state, "{ending}");
        }
    }
}

#[test]
fn a_head_that_was_copied_long_before_the_objects_does_not_hide_them() {
    let bucket = ModelBucket::default();
    let mut old = Machine::new(&bucket, 1);
    old.replica.take_over(3, false).unwrap();
    let early_head = bucket.objects().clone();
    for seed in 1..=2 {
        old.change("value", seed, 30 * KIB);
        old.upload().unwrap();
    }
    take(&bucket, ".head");
    bucket.objects().extend(early_head);

    let mut new = Machine::resumed(&bucket, 1);
    assert_eq!(new.state, old.state);
    new.change("other", 3, KIB);
    new.upload().unwrap();
    new.assert_replicated();
}

#[test]
fn an_upload_of_an_unchanged_checkpoint_replaces_what_has_gone() {
    let bucket = ModelBucket::default();
    let mut machine = with_one_checkpoint(&bucket);
    for ending in [".pack", ".manifest", ".head", ""] {
        take(&bucket, ending);
        machine.upload().unwrap();
        machine.assert_replicated();
    }
}

#[test]
fn a_labelled_checkpoint_whose_pack_has_gone_is_sent_again() {
    for restarts in [false, true] {
        let bucket = ModelBucket::default();
        let mut machine = Machine::new(&bucket, 1);
        machine.state.set(0, "value", noise(1, KIB));
        machine.store.write(&machine.state.draft(Some("good"))).unwrap();
        machine.change("value", 2, KIB);
        machine.upload().unwrap();
        assert_eq!(take(&bucket, "0000000001-0000.pack").len(), 1);
        if restarts {
            machine.restart();
        }
        machine.upload().unwrap();
        assert_eq!(sound_ids(&read(&bucket)), [1, 2]);
        machine.assert_replicated();
    }
}
