//! What is sent, what is kept, and what comes back.

use super::bucket::RequestFault;
use super::*;

#[test]
fn only_new_chunks_travel_also_after_a_restart_and_on_a_new_machine() {
    let bucket = ModelBucket::default();
    let mut first = Machine::new(&bucket, 2);
    first.change("large", 1, 2048 * KIB);
    first.upload().unwrap();
    let check = |machine: &mut Machine, seed| {
        machine.link.traffic().uploaded = 0;
        machine.change("small", seed, 20 * KIB);
        machine.upload().unwrap();
        assert!((20 * KIB..26 * KIB).contains(&machine.link.traffic().uploaded));
        machine.assert_replicated();
    };
    check(&mut first, 2);
    first.restart();
    check(&mut first, 3);
    check(&mut Machine::resumed(&bucket, 2), 4);
}

#[test]
fn retention_follows_keep_and_labels_and_gives_the_space_back() {
    let bucket = ModelBucket::default();
    let mut machine = Machine::new(&bucket, 2);
    machine.state.set(1, "fixed", noise(0, 10 * KIB));
    machine.change("value", 1, 50 * KIB);
    let labelled = machine.state.clone();
    machine.store.write(&labelled.draft(Some("milestone"))).unwrap();
    for seed in 3..=20 {
        machine.change("value", seed, 50 * KIB);
        machine.upload().unwrap();
    }
    assert_eq!(sound_ids(&read(&bucket)), [2, 19, 20]);
    assert_eq!(JobValues::read(&read(&bucket), 2).unwrap(), labelled);
    assert!(used(&bucket) < 170 * KIB && keys(&bucket, ".head").len() == 1);

    let mut next = Machine::resumed(&bucket, 2);
    assert_eq!(next.fetch(2).unwrap(), 21);
    next.upload().unwrap();
    assert_eq!((read(&bucket).ids().unwrap(), newest(&bucket).1), (vec![2, 20, 21], labelled));
}

#[test]
fn an_upload_ends_however_far_local_pruning_and_compaction_run_ahead() {
    let bucket = ModelBucket::default();
    let mut machine = Machine::new(&bucket, 1);
    for n in 0..12 {
        machine.state.set(0, &n.to_string(), noise(n, 40 * KIB));
    }
    let id = machine.state.save(&mut machine.store);
    let wanted = machine.state.clone();
    let archive = machine.archive();
    let Machine { store, replica, state, .. } = &mut machine;
    store.spare(Some(id));
    replica.prepare(3, Some(&archive.summary(id).unwrap())).unwrap();
    let mut seed = 100;
    let mut run_ahead = || {
        for _ in 0..6 {
            seed += 1;
            state.set(0, &(seed % 12).to_string(), noise(seed, 40 * KIB)).save(store);
        }
    };
    replica.upload(&archive, id, &mut run_ahead).unwrap();
    assert!(archive.ids().unwrap()[1] > 20);
    assert_eq!(newest(&bucket), (id, wanted));
}

#[test]
fn a_restart_does_not_send_again_what_an_unfinished_upload_has_committed() {
    let mut machine = Machine::new(&ModelBucket::default(), 1);
    machine.change("large", 1, 2048 * KIB);
    machine.link.fail_after(40, RequestFault::Outage);
    machine.upload().unwrap_err();
    machine.link.reconnect();
    assert!(machine.link.traffic().uploaded > 1024 * KIB);
    machine.restart();
    machine.upload().unwrap();
    assert!(machine.link.traffic().uploaded < 2400 * KIB);
    machine.assert_replicated();
}

#[test]
fn another_job_and_a_stale_copy_of_the_directory_change_nothing() {
    let bucket = ModelBucket::default();
    let [mut owner, mut stranger, mut copy] = [(); 3].map(|()| Machine::new(&bucket, 1));
    owner.change("value", 1, KIB);
    owner.upload().unwrap();
    let receipt = |machine: &Machine| machine.directory.path().join("receipt");
    std::fs::copy(receipt(&owner), receipt(&copy)).unwrap();
    assert!(copy.replica.inspect().unwrap().ours);
    owner.change("value", 2, KIB);
    owner.upload().unwrap();

    let before = bucket.objects().clone();
    for other in [&mut stranger, &mut copy] {
        for seed in 0..5 {
            other.change("value", seed, KIB);
        }
        for _ in 0..2 {
            assert!(matches!(other.upload(), Err(Error::Taken { .. })));
            other.restart();
        }
    }
    assert!(*bucket.objects() == before);
}

#[test]
fn a_history_that_starts_over_sets_the_old_one_aside() {
    let bucket = ModelBucket::default();
    let mut machine = Machine::new(&bucket, 1);
    for seed in 1..=3 {
        machine.change("value", seed, KIB);
    }
    machine.upload().unwrap();
    let first = machine.state.clone();

    let mut fresh = Machine::new(&bucket, 1);
    fresh.replica.inspect().unwrap();
    assert_eq!(fresh.replica.take_over(4, true).unwrap().unwrap(), "s3://model/job-1");
    assert_eq!(read(&bucket).ids().unwrap(), []);
    fresh.change("value", 4, KIB);
    fresh.upload().unwrap();
    let second = fresh.state.clone();

    // The same id once more, as after a --fresh that the replica did not hear of.
    std::fs::remove_file(fresh.directory.path().join("0000000001.manifest")).unwrap();
    fresh.store = Store::open(fresh.directory.path(), keep(1)).unwrap();
    fresh.change("value", 5, KIB);
    assert_eq!(fresh.upload().unwrap().unwrap(), "s3://model/job-2");
    fresh.assert_replicated();
    assert_eq!(fresh.replica.inspect().unwrap().run, 4);
    for (folder, id, state) in [("job-1/", 3, first), ("job-2/", 1, second)] {
        let aside = replica::archive(Arc::new(bucket.other(folder))).unwrap().unwrap();
        assert_eq!((sound_ids(&aside), JobValues::read(&aside, id).unwrap()), (vec![id], state));
    }
}

#[test]
fn a_server_that_ignores_create_if_absent_is_refused() {
    let mut machine = Machine::new(&ModelBucket::default(), 1);
    machine.link.traffic().ignores_conditions = true;
    machine.change("value", 1, KIB);
    assert!(machine.upload().unwrap_err().to_string().contains("If-None-Match"));
    let before = keys(&machine.link, "");
    assert!(machine.upload().unwrap_err().to_string().contains("If-None-Match"));
    assert_eq!(keys(&machine.link, ""), before);
}

#[test]
fn reading_takes_far_fewer_requests_than_there_are_values() {
    let bucket = ModelBucket::default();
    let mut machine = Machine::new(&bucket, 1);
    for n in 0..2000 {
        machine.state.set(1, &format!("{n:04}"), noise(n, 200));
    }
    machine.state.save(&mut machine.store);
    machine.upload().unwrap();
    let archive = replica::archive(Arc::new(bucket.clone())).unwrap().unwrap();
    assert_eq!(JobValues::read(&archive, 1).unwrap(), machine.state);
    assert!(bucket.traffic().requests < 40);
}

#[test]
fn the_folder_of_a_job_is_a_replica_only_once_it_is_set_aside() {
    let bucket = ModelBucket::default();
    let [mut owner, mut inner] = [(); 2].map(|()| Machine::new(&bucket, 1));
    owner.change("value", 1, KIB);
    owner.upload().unwrap();
    inner.link = bucket.other("job-1/");
    inner.restart();
    let before = bucket.objects().clone();
    for fresh in [false, true] {
        assert!(matches!(inner.replica.take_over(4, fresh), Err(Error::Invalid { .. })));
    }
    assert!(*bucket.objects() == before);

    owner.replica.take_over(4, true).unwrap();
    assert_eq!(owner.replica.inspect().unwrap().aside.unwrap(), "s3://model/job-1");
    inner.replica.take_over(4, false).unwrap();
    assert_eq!(inner.fetch(1).unwrap(), 1);
}
