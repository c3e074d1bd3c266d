//! Several jobs, or several continuations of one, on one prefix.

use super::*;

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn another_job_is_refused_and_disturbs_nobody() {
    let bucket = Bucket::create();
    let owner = Machine::new(&bucket);
    let other = Machine::new(&bucket);
    let daemon = owner.start("--interval 0", IDLE);
    other.spawn("", "true").wait().expect(1, &["belongs to a job that ran"]);
    await_upload(&daemon, owner.save("one"));
    other.spawn("", "true").wait().expect(1, &["--from 1"]);
    other.spawn("-n 2", IDLE).wait().expect(1, &["has 1 workers, not 2"]);
    other.sandbox.run("", &["true"]).ok();
    other.spawn("", "true").wait().expect(1, &["another job"]);
    await_upload(&daemon, owner.save("two"));
    assert_eq!(owner.replicated_ids(), [1, 2]);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn the_old_machine_cannot_overwrite_its_successor() {
    let bucket = Bucket::create();
    let old = Machine::new(&bucket);
    let new = Machine::new(&bucket);
    let stale = old.start("--interval 0 --keep 1", IDLE);
    await_upload(&stale, old.save("one"));
    old.relay.stall();
    for _ in 0..3 {
        old.save("old");
    }

    let daemon = new.start("--interval 0 --keep 1", IDLE);
    await_upload(&daemon, new.save("new"));
    old.relay.reconnect();
    replica_when(&stale, "it knows", |replica| {
        replica.error.iter().any(|why| why.contains("empty --dir"))
    });
    old.save("still running");
    stale.stop().expect(3, &["THE REPLICA IS BEHIND"]);
    old.spawn("", IDLE).wait().expect(1, &["from another directory"]);
    assert_eq!((new.replicated_ids(), new.ctl("get word").ok()), (vec![2], "new".into()));
    await_upload(&daemon, new.save("newer"));
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn fresh_loses_nothing_in_the_replica_even_during_an_outage() {
    let bucket = Bucket::create();
    let first = Machine::new(&bucket);
    let mut second = Machine::new(&bucket);
    first.spawn("", "ctl put word=one").wait().ok();
    second.spawn("--fresh", "ctl put word=two").wait().expect(0, &["set aside in", "/job-1"]);
    second.relay.cut_after(-1);
    let daemon = second.start("--fresh --interval 0", IDLE);
    second.save("three");
    second.relay.reconnect();
    assert_eq!(daemon.status().run, 3);
    daemon.stop().expect(3, &["/job-2"]);
    for (folder, word) in [("", "three"), ("/job-1", "one"), ("/job-2", "two")] {
        second.url = bucket.url() + folder;
        assert_eq!(second.ctl("get word").ok(), word);
    }
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn fresh_takes_over_when_an_outage_ends_and_an_empty_start_names_what_was_set_aside() {
    let bucket = Bucket::create();
    let [first, second, third] = [(); 3].map(|()| Machine::new(&bucket));
    first.spawn("", "ctl put word=one").wait().ok();
    second.sandbox.run("", &["true"]).ok();
    second.relay.cut_after(-1);
    let daemon = second.start("--fresh --interval 0", IDLE);
    second.relay.reconnect();
    tests::wait_until("it has taken over", || daemon.log().contains("/job-1"));
    daemon.lose_machine();
    third.start("", IDLE).stop().expect(3, &["starts empty", "/job-1"]);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn fresh_during_an_outage_is_remembered_by_the_next_start() {
    for saved in [true, false] {
        let bucket = Bucket::create();
        let first = Machine::new(&bucket);
        let mut second = Machine::new(&bucket);
        let daemon = first.start("--interval 0", IDLE);
        first.save("one");
        daemon.stop();
        second.sandbox.run("", &["true"]).ok();
        second.relay.cut_after(-1);
        let daemon = second.start("--fresh --interval 0", IDLE);
        saved.then(|| second.save("two"));
        daemon.lose_machine();
        second.relay.reconnect();
        second.start("--interval 0", IDLE).stop().expect(3, &["set aside in", "/job-1"]);
        assert_eq!(second.ctl("get word --default none").ok(), if saved { "two" } else { "none" });
        second.url += "/job-1";
        assert_eq!(second.ctl("get word").ok(), "one");
    }
}
