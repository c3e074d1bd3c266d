//! Outages, rivals and damage, at every request.

use std::sync::{Mutex, OnceLock};

use super::bucket::RequestFault;
use super::*;
use crate::format::head::Head;
use crate::replica::OfflineStart;

/// Checkpoint 1 is uploaded. Uploading 2 takes several packs, prunes 1 and compacts one of its packs.
fn about_to_upload(bucket: &ModelBucket) -> (Machine, JobValues) {
    let mut machine = Machine::new(bucket, 1);
    machine.state.set(1, "fixed", noise(0, 5 * KIB));
    machine.change("value", 1, 30 * KIB);
    machine.upload().unwrap();
    let before = machine.state.clone();
    machine.change("value", 2, 200 * KIB);
    (machine, before)
}

#[test]
fn a_whole_checkpoint_stays_whichever_request_fails_and_the_next_attempt_succeeds() {
    for fault in [RequestFault::Outage, RequestFault::Unanswered, RequestFault::Delayed] {
        for (restart, late) in [(false, false), (false, true), (true, false), (true, true)] {
            for step in 0.. {
                let bucket = ModelBucket::default();
                let (mut machine, before) = about_to_upload(&bucket);
                machine.link.fail_after(step, fault);
                let outcome = machine.upload();
                if !machine.link.reconnect() {
                    assert!(step > 10 && outcome.is_ok());
                    break;
                }
                assert!([(1, before), (2, machine.state.clone())].contains(&newest(&bucket)));
                if restart {
                    machine.restart();
                }
                if !late {
                    machine.link.deliver();
                }
                machine.upload().unwrap();
                machine.link.deliver();
                machine.assert_replicated();

                machine.change("value", 3, KIB);
                machine.upload().unwrap();
                machine.assert_replicated();
                assert!(used(&bucket) < 8 * KIB, "{fault:?} {step} {:?}", keys(&bucket, ""));
            }
        }
    }
}

#[test]
fn a_request_that_is_sent_twice_goes_unnoticed() {
    for step in 0.. {
        let (mut machine, _) = about_to_upload(&ModelBucket::default());
        machine.link.fail_after(step, RequestFault::Repeated);
        machine.upload().unwrap();
        machine.assert_replicated();
        if !machine.link.reconnect() {
            assert!(step > 10);
            break;
        }
    }
}

#[test]
fn an_old_machine_that_wakes_at_any_request_cannot_harm_its_successor() {
    for uploads in 0..3 {
        for step in 0.. {
            let bucket = ModelBucket::default();
            let (mut old, _) = about_to_upload(&bucket);
            let successor = Arc::new(Mutex::new(None));
            let slot = successor.clone();
            let link = bucket.clone();
            old.link.pause_after(step, move || {
                let mut new = Machine::resumed(&link, 1);
                for seed in 1..=uploads {
                    // These are the chunks that the old machine is dropping or adding.
                    new.change("again", seed, [30, 200][seed as usize - 1] * KIB);
                    new.upload().unwrap();
                }
                *slot.lock().unwrap() = Some(new);
            });
            let outcome = old.upload();
            let Some(mut new) = successor.lock().unwrap().take() else {
                assert!(step > 10 && outcome.is_ok());
                break;
            };
            old.change("value", 9, KIB);
            assert!(matches!(old.upload(), Err(Error::Taken { .. })), "{step}");
            new.assert_replicated();
            new.change("again", 1, 30 * KIB);
            new.upload().unwrap();
            new.assert_replicated();
        }
    }
}

#[test]
fn a_takeover_fails_if_the_replica_has_changed_since_the_look() {
    for uploads in 1..4 {
        let bucket = ModelBucket::default();
        let (mut old, _) = about_to_upload(&bucket);
        let mut new = Machine::new(&bucket, 1);
        new.replica.inspect().unwrap();
        for seed in 0..uploads {
            old.change("value", 10 + seed, KIB);
            old.upload().unwrap();
        }
        assert!(matches!(new.replica.take_over(9, uploads == 3), Err(Error::Taken { .. })));
        old.change("value", 20, KIB);
        old.upload().unwrap();
        old.assert_replicated();
    }
}

#[test]
fn a_reader_that_is_overtaken_at_any_request_sees_no_damage() {
    for step in 0.. {
        let bucket = ModelBucket::default();
        let (mut machine, _) = about_to_upload(&bucket);
        bucket.pause_after(step, move || drop(machine.upload().unwrap()));
        let archive = replica::archive(Arc::new(bucket.clone())).unwrap().unwrap();
        assert_eq!(sound_ids(&archive).len(), 1);
        if bucket.traffic().pause.is_some() {
            assert!(step > 10);
            break;
        }
    }
}

#[test]
fn a_resume_falls_back_past_damage_and_nothing_builds_on_it() {
    for (ending, lost) in
        [(".pack", false), (".pack", true), (".manifest", false), (".manifest", true)]
    {
        let bucket = ModelBucket::default();
        let mut old = Machine::new(&bucket, 2);
        for seed in 1..=2 {
            old.change("value", seed, 30 * KIB);
            old.upload().unwrap();
        }
        let key = keys(&bucket, ending).pop().unwrap();
        bucket.objects().get_mut(&key).unwrap()[100] ^= 1;
        bucket.objects().retain(|other, _| !lost || *other != key);

        let mut new = Machine::new(&bucket, 2);
        assert_eq!(new.replica.inspect().unwrap().highest_id, Some(2));
        new.replica.take_over(4, false).unwrap();
        assert!(matches!(new.fetch(2), Err(Error::Damaged { .. } | Error::Gone { .. })));
        assert_eq!(new.fetch(1).unwrap(), 3);
        new.restart();
        assert_eq!(new.change("value", 2, 30 * KIB), 4);
        new.upload().unwrap();
        assert_eq!(JobValues::read(&read(&bucket), 4).unwrap(), old.state);
    }
}

#[test]
fn what_is_lost_or_reported_damaged_is_sent_again() {
    let bucket = ModelBucket::default();
    let (mut machine, _) = about_to_upload(&bucket);
    machine.upload().unwrap();
    for ending in [".pack", ".manifest", ""] {
        bucket.objects().retain(|key, _| !key.ends_with(ending));
        machine.restart();
        machine.upload().unwrap();
        machine.assert_replicated();

        bucket.objects().retain(|key, _| !key.ends_with(ending));
        machine.change("small", 1, 10);
        machine.upload().unwrap();
        machine.assert_replicated();
    }
    let key = keys(&bucket, ".pack").pop().unwrap();
    bucket.objects().get_mut(&key).unwrap()[100] ^= 1;
    machine.replica.mark_unverified();
    machine.upload().unwrap();
    machine.assert_replicated();
}

#[test]
fn the_checkpoints_outlive_a_damaged_or_lost_head() {
    for lost in [false, true] {
        let bucket = ModelBucket::default();
        about_to_upload(&bucket).0.upload().unwrap();
        let mut machine = Machine::new(&bucket, 1);
        machine.replica.take_over(4, true).unwrap();
        machine.change("value", 7, KIB);
        machine.upload().unwrap();
        let key = keys(&bucket, ".head").remove(0);
        bucket.objects().get_mut(&key).unwrap()[30] ^= 1;
        bucket.objects().retain(|other, _| !lost || *other != key);

        machine.restart();
        assert!(machine.replica.inspect().unwrap().ours);
        let mut new = Machine::resumed(&bucket, 1);
        assert_eq!(new.state, machine.state);
        new.change("value", 8, KIB);
        new.upload().unwrap();
        new.assert_replicated();
    }
}

#[test]
fn a_head_of_format_1_is_read_and_every_flipped_bit_is_damage() {
    let path = std::path::Path::new("head");
    let stored = include_bytes!("../../../tests/head-1");
    let command = "./work".into();
    let objects = vec!["a".into(), "b".into()];
    let head = Head {
        number: 1,
        writer: 2,
        generation: 3,
        run: 4,
        highest_id: 5,
        verify_through: 6,
        command,
        objects,
    };
    assert_eq!(Head::decode(stored, path).unwrap(), head);
    for bit in 0..8 * stored.len() {
        let mut bytes = *stored;
        bytes[bit / 8] ^= 1 << (bit % 8);
        assert!(Head::decode(&bytes, path).unwrap_err().is_damage());
        assert!(Head::decode(&stored[..bit / 8], path).unwrap_err().is_damage());
    }
}

#[test]
fn a_lost_head_is_made_up_for_also_when_what_was_set_aside_has_been_deleted() {
    let bucket = ModelBucket::default();
    about_to_upload(&bucket);
    let mut machine = Machine::new(&bucket, 1);
    machine.replica.take_over(4, true).unwrap();
    machine.change("value", 7, KIB);
    machine.upload().unwrap();
    bucket.objects().retain(|key, _| key.starts_with("job-2/"));
    bucket.objects().insert("job-9/notes.txt".into(), vec![1]);
    assert_eq!(Machine::resumed(&bucket, 1).state, machine.state);
}

#[test]
fn a_manifest_whose_table_is_damaged_is_sent_again() {
    let bucket = ModelBucket::default();
    let (mut machine, _) = about_to_upload(&bucket);
    machine.upload().unwrap();
    let key = keys(&bucket, ".manifest").remove(0);
    *bucket.objects().get_mut(&key).unwrap().last_mut().unwrap() ^= 1;
    machine.restart();
    machine.upload().unwrap();
    machine.assert_replicated();
}

#[test]
fn a_labelled_checkpoint_that_the_replica_has_lost_is_sent_again() {
    let bucket = ModelBucket::default();
    let mut machine = Machine::new(&bucket, 1);
    machine.store.write(&machine.state.set(0, "value", noise(1, KIB)).draft(Some("good"))).unwrap();
    machine.change("value", 2, KIB);
    machine.upload().unwrap();
    bucket.objects().retain(|key, _| !key.ends_with("0000000001.manifest"));
    machine.upload().unwrap();
    assert_eq!(sound_ids(&read(&bucket)), [1, 2]);
    machine.assert_replicated();
}

#[test]
fn an_outage_costs_a_reader_one_timeout_however_many_packs_there_are() {
    let bucket = ModelBucket::default();
    let mut machine = Machine::new(&bucket, 1);
    machine.change("large", 1, 2048 * KIB);
    machine.upload().unwrap();
    assert!(keys(&bucket, ".pack").len() > 10);
    for step in 0..20 {
        let link = bucket.other("");
        let archive = replica::archive(Arc::new(link.clone())).unwrap().unwrap();
        let outage = link.traffic().requests + step;
        link.fail_after(step, RequestFault::Outage);
        assert!(matches!(archive.verify(&|_, _| ()), Err(Error::Io { .. })));
        assert_eq!(link.traffic().requests, outage + 1);
    }
}

#[test]
fn a_writer_whose_permit_is_revoked_at_any_request_leaves_the_directory_to_its_successor() {
    for step in 0.. {
        let bucket = ModelBucket::default();
        let (mut machine, _) = about_to_upload(&bucket);
        let permit = machine.replica.permit();
        let path = machine.directory.path().join("receipt");
        let receipt = move || std::fs::read(&path).unwrap();
        let at_the_end = Arc::new(OnceLock::new());
        let read = receipt.clone();
        let slot = at_the_end.clone();
        machine.link.pause_after(step, move || {
            permit.revoke();
            slot.set(read()).unwrap();
        });
        let outcome = machine.upload();
        let Some(at_the_end) = at_the_end.get() else {
            assert!(step > 10 && outcome.is_ok());
            break;
        };
        assert_eq!(receipt(), *at_the_end);
        machine.restart();
        machine.upload().unwrap();
        machine.assert_replicated();
    }
}

#[test]
fn an_offline_start_sets_aside_what_it_left_behind_once_whichever_request_fails() {
    for step in 0.. {
        let bucket = ModelBucket::default();
        let (mut machine, before) = about_to_upload(&bucket);
        for base in [0, 2] {
            machine.replica.note_offline_start(OfflineStart { base, fresh: false }).unwrap();
        }
        machine.link.fail_after(step, RequestFault::Unanswered);
        let outcome = machine.upload();
        let has_failed = machine.link.reconnect();
        machine.restart();
        machine.upload().unwrap();
        assert!(bucket.objects().keys().all(|key| !key.starts_with("job-3/")));
        machine.assert_replicated();
        let aside = replica::archive(Arc::new(bucket.other("job-1/"))).unwrap().unwrap();
        assert_eq!(JobValues::read(&aside, 1).unwrap(), before);
        if !has_failed {
            assert_eq!(outcome.unwrap().unwrap(), "s3://model/job-1");
            break;
        }
    }
}
