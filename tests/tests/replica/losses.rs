//! A directory whose own checkpoints are lost or damaged.

use std::fs;
use std::os::unix::net::UnixListener;
use std::path::Path;

use job_core::Directory;
use job_core::control::{self, Reply, Request};
use tests::wait_until;

use super::*;

/// A stopped job whose checkpoints 1 and 2 are both in the replica.
fn with_two_checkpoints(bucket: &Bucket) -> Machine {
    let machine = Machine::new(bucket);
    let daemon = machine.start("--interval 0", IDLE);
    await_upload(&daemon, machine.save("one"));
    machine.save("two");
    daemon.stop().expect(3, &["has checkpoint 2"]);
    machine
}

fn flip(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    bytes[100] ^= 1;
    fs::write(file, bytes).unwrap();
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn the_replica_makes_up_for_lost_and_damaged_local_checkpoints() {
    type Harm = fn(&Machine);
    let harms: [(Harm, &str); 3] = [
        (|machine| fs::remove_file(&machine.files("manifest")[1]).unwrap(), "has lost its newest"),
        (|machine| flip(&machine.files("pack")[1]), "cannot resume from checkpoint 2"),
        (|machine| machine.files("manifest").iter().for_each(|file| flip(file)), "is damaged"),
    ];
    let machine = with_two_checkpoints(&Bucket::create());
    for (harm, news) in harms {
        harm(&machine);
        let daemon = machine.start("--interval 0", IDLE);
        assert_eq!(machine.word(), "two");
        let log = daemon.stop().expect(3, &[news, "downloaded checkpoint"]).stderr;
        assert!(!log.contains("set aside") && !log.contains("BEHIND"), "{log}");
    }
    for file in machine.files("manifest").iter() {
        fs::write(file, "damaged").unwrap();
    }
    machine.relay.cut_after(-1);
    machine.spawn("", IDLE).wait().expect(1, &["every checkpoint", "when the replica answers"]);
    machine.relay.reconnect();
    machine.start("--interval 0", IDLE).stop();
    assert_eq!(machine.word(), "two");
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_job_that_goes_back_without_its_replica_sets_the_replicas_newer_checkpoints_aside() {
    for (lost, outage) in [(true, true), (false, true), (true, false), (false, false)] {
        let mut machine = with_two_checkpoints(&Bucket::create());
        match lost {
            true => fs::remove_file(&machine.files("manifest")[1]).unwrap(),
            false => flip(&machine.files("pack")[1]),
        }
        machine.relay.cut_after(-1);
        let daemon = match outage {
            true => machine.start("--interval 0 --keep 1 --replica-wait 1ms", IDLE),
            false => machine.sandbox.start("--interval 0 --keep 1", &["sh", "-c", IDLE]),
        };
        assert_eq!(machine.word(), "one");
        machine.save("other");
        machine.save("another");
        daemon.stop();
        machine.relay.reconnect();
        machine.start("--interval 0 --keep 1", IDLE).stop().expect(3, &["set aside in", "/job-1"]);
        assert_eq!(machine.ctl("get word").ok(), "another");
        machine.url += "/job-1";
        assert_eq!(machine.ctl("get word").ok(), "two");
    }
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_whole_directory_that_ran_without_its_replica_continues_it() {
    let machine = with_two_checkpoints(&Bucket::create());
    let daemon = machine.sandbox.start("--interval 0", &["sh", "-c", IDLE]);
    machine.save("three");
    daemon.stop();
    let log = machine.start("--interval 0", IDLE).stop().stderr;
    assert!(!log.contains("set aside"), "{log}");
    assert_eq!(machine.replicated_ids(), [1, 2, 3]);
    assert!(!machine.sandbox.dir().join("checkpointd.unchecked").exists());
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn going_back_with_the_wrong_number_of_workers_downloads_nothing() {
    let machine = with_two_checkpoints(&Bucket::create());
    fs::write(&machine.files("manifest")[0], "damaged").unwrap();
    machine.spawn("--from 1 -n 2", IDLE).wait().expect(1, &["resume it with -n 1"]);
    let _daemon = machine.start("--interval 0", IDLE);
    assert_eq!(machine.word(), "two");
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn verify_reports_damage_to_an_older_daemon_in_words_that_it_knows() {
    let bucket = Bucket::create();
    let machine = with_two_checkpoints(&bucket);
    bucket.damage(&bucket.keys(".pack")[0]);
    let directory = Directory::create(&machine.sandbox.dir()).unwrap();
    let older = UnixListener::bind(directory.socket_path()).unwrap();
    let daemon = std::thread::spawn(move || {
        let refusal = Reply::Failed("the daemon cannot read the request".into());
        let first = older.accept().unwrap().0;
        assert_eq!(control::receive::<Request>(&first).unwrap(), Request::RecheckReplica);
        control::send(first, &refusal).unwrap();
        control::receive::<Request>(older.accept().unwrap().0).unwrap()
    });
    machine.ctl("verify").expect(5, &["uploads no longer build on it"]);
    wait_until("it has asked again", || daemon.is_finished());
    assert_eq!(daemon.join().unwrap(), Request::RecheckStore);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_start_in_an_outage_that_commits_nothing_gives_up_nothing() {
    let machine = with_two_checkpoints(&Bucket::create());
    fs::remove_file(&machine.files("manifest")[1]).unwrap();
    machine.relay.cut_after(-1);
    machine.start("--interval 0 --replica-wait 1ms", IDLE).stop();
    machine.relay.reconnect();
    let log = machine.start("--interval 0", IDLE).stop().stderr;
    assert!(machine.word() == "two" && !log.contains("set aside"), "{log}");
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn damage_that_an_upload_meets_is_reported_and_leads_to_a_new_checkpoint() {
    let machine = Machine::new(&Bucket::create());
    machine.start("--interval 0", IDLE).stop();
    machine.relay.cut_after(-1);
    let daemon = machine.start("--interval 0", IDLE);
    machine.save("one");
    machine.sandbox.ctl(&["checkpoint", "--label", "good"]).ok();
    let id = machine.save("two");
    // Nothing that the next checkpoint needs is touched, so only the upload can ask for one.
    flip(&machine.files("pack")[0]);
    machine.relay.reconnect();
    await_upload(&daemon, id);
    wait_until("it says so", || daemon.log().contains("checkpoint 3 is left out"));
    daemon.stop().expect(3, &[&format!("stopped at checkpoint {}", id + 1)]);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn verify_casts_doubt_only_on_the_side_that_it_read() {
    let bucket = Bucket::create();
    let machine = Machine::new(&bucket);
    let daemon = machine.start("--interval 0", IDLE);
    await_upload(&daemon, machine.save("one"));
    bucket.damage(&bucket.keys(".pack")[0]);
    flip(&machine.files("pack")[0]);
    machine.sandbox.ctl(&["verify"]).expect(5, &[]);
    await_upload(&daemon, 2);
    // Had the daemon read the replica's packs back, it would have repaired this.
    machine.ctl("verify").expect(5, &[]);
    wait_until("it is sent again", || machine.ctl("get long").code == Some(0));
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_directory_that_is_refused_does_not_take_the_replica_over() {
    let bucket = Bucket::create();
    let owner = Machine::new(&bucket);
    let other = Machine::new(&bucket);
    owner.spawn("", "true").wait().ok();
    let before = bucket.keys("");
    fs::create_dir(other.sandbox.dir()).unwrap();
    other.sandbox.write("checkpoints/checkpointd.run", r#"{"format": 2}"#);
    other.spawn("", "true").wait().expect(1, &["has format 2"]);
    assert_eq!(bucket.keys(""), before);
}
