//! A job that outlives its machines.

use tests::wait_until;

use super::*;

/// Each step's 200 KB depend on all that came before. The file `limit` holds the worker back.
const CHAIN: &str = r#"set -e
    step=$(ctl get step --default 0)
    while [ $step -lt 16 ]; do
        until [ $step -lt $(cat limit) ]; do sleep 0.05; done
        hash=$(ctl get data --default $CHECKPOINTD_RANK | sha256sum | cut -c-64)
        step=$((step + 1))
        seq -f "$hash %g" 3000 | ctl put step=$step --file data=-
    done"#;

fn values(snapshot: Outcome) -> Vec<serde_json::Value> {
    let snapshot: serde_json::Value = serde_json::from_str(&snapshot.ok()).unwrap();
    snapshot["workers"].as_array().unwrap().iter().map(|worker| worker["values"].clone()).collect()
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_job_that_loses_its_machine_during_uploads_gives_the_undisturbed_result() {
    const FLAGS: &str = "-n 2 --interval 50ms --keep 2";
    let undisturbed = Sandbox::default();
    undisturbed.write("limit", "16");
    undisturbed.run(FLAGS, &["sh", "-c", CHAIN]).ok();
    let expected = values(undisturbed.ctl(&["snapshot", "--full", "--json"]));
    assert_eq!(expected[1]["step"]["value"], "16");

    let bucket = Bucket::create();
    let mut last_run = 0;
    let mut last_id = 0;
    let limit = |machine: &Machine, steps: u64| {
        let draft = machine.sandbox.write("limit.new", steps.to_string());
        std::fs::rename(draft, machine.sandbox.path("limit")).unwrap();
    };
    // The cuts fall before a pack, into one, and after one.
    for (steps, bytes) in [(1, 500), (4, 100_000), (7, 215_000), (10, 380_000)] {
        let machine = Machine::new(&bucket);
        limit(&machine, steps);
        let daemon = machine.start(FLAGS, CHAIN);
        let news = if last_id > 0 { "downloaded checkpoint" } else { "starting a new job" };
        wait_until(news, || daemon.log().contains(news));
        let status = daemon.status();
        assert!(
            status.run > last_run && status.checkpoint.map_or(0, |newest| newest.id) >= last_id
        );
        wait_until("the workers are at the limit", || {
            daemon.status().workers.iter().all(|worker| worker.commit >= steps)
        });
        last_run = status.run;
        last_id = machine.sandbox.ctl_json(&["checkpoint"])["id"].as_u64().unwrap();
        await_upload(&daemon, last_id);

        machine.relay.cut_after(bytes);
        limit(&machine, steps + 3);
        wait_until("an upload is interrupted", || machine.relay.is_cut());
        daemon.lose_machine();
        std::fs::remove_dir_all(machine.sandbox.dir()).unwrap();
        Machine::new(&bucket).ctl("verify").ok();
    }
    let machine = Machine::new(&bucket);
    limit(&machine, 16);
    machine.spawn(FLAGS, CHAIN).wait().expect(0, &["downloaded checkpoint", "has checkpoint"]);
    assert!(values(machine.sandbox.ctl(&["snapshot", "--full", "--json"])) == expected);
    assert!(values(machine.ctl("snapshot --full --json")) == expected);
    assert!(bucket.keys(".manifest").len() == 2 && bucket.keys(".pack").len() <= 4);
    Machine::new(&bucket).spawn(FLAGS, CHAIN).wait().expect(0, &["already complete"]);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_large_value_is_sent_once_and_comes_back_whole() {
    let bucket = Bucket::create();
    let old = Machine::new(&bucket);
    let new = Machine::new(&bucket);
    let mut data = vec![0; 40 << 20];
    fastrand::Rng::with_seed(1).fill(&mut data);
    old.sandbox.write("data", &data);
    let daemon = old.start("--interval 0", IDLE);
    old.sandbox.put(0, &["--file", "data=data"]).ok();
    await_upload(&daemon, old.save("one"));
    daemon.lose_machine();

    let daemon = new.start("--interval 0", IDLE);
    await_upload(&daemon, new.save("two"));
    assert!(old.relay.reconnect() < 41 << 20 && new.relay.reconnect() < 100 << 10);
    assert!(new.command("ctl").args(["get", "data"]).output().unwrap().stdout == data);
    new.ctl("verify").ok();
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_resume_falls_back_past_damage_and_never_starts_empty() {
    let bucket = Bucket::create();
    let [old, new, last] = [(); 3].map(|()| Machine::new(&bucket));
    let daemon = old.start("--interval 0", IDLE);
    await_upload(&daemon, old.save("one"));
    await_upload(&daemon, old.save("two"));
    daemon.lose_machine();
    bucket.damage(&bucket.keys(".pack")[1]);
    assert!(new.ctl("verify").expect(5, &[]).stdout.contains("1 of 2 checkpoints are whole"));

    let daemon = new.start("--interval 0", IDLE);
    wait_until("it says so", || daemon.log().contains("resume from the replica's checkpoint 2"));
    assert_eq!((new.word().as_str(), new.save("two")), ("one", 4));
    await_upload(&daemon, 4);
    assert_eq!(new.ctl("get long").ok(), "two".repeat(300));
    daemon.lose_machine();

    for key in bucket.keys(".manifest").iter() {
        bucket.damage(key);
    }
    for _ in 0..2 {
        last.spawn("", IDLE).wait().expect(1, &["every checkpoint", "is damaged", "--fresh"]);
    }
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn labelled_checkpoints_stay_and_a_job_can_go_back_to_one() {
    let bucket = Bucket::create();
    let old = Machine::new(&bucket);
    let new = Machine::new(&bucket);
    let daemon = old.start("--interval 0 --keep 1 --compress", IDLE);
    old.save("one");
    old.sandbox.ctl(&["checkpoint", "--label", "good"]).ok();
    old.save("two");
    await_upload(&daemon, old.save("three"));
    assert_eq!(new.replicated_ids(), [2, 4]);
    assert_eq!(new.ctl("get word --at 2").ok(), "one");
    for command in ["diff 2 4 --full", "history word", "check --all -- ctl get word"] {
        let shown = new.ctl(command).expect(0, &[]);
        let shown = shown.stdout + &shown.stderr;
        assert!(shown.contains("one") && shown.contains("three"), "{command}: {shown}");
    }
    new.ctl("export out").ok();
    daemon.lose_machine();

    let daemon = new.start("--interval 0 --keep 1", IDLE);
    assert_eq!(new.word(), "three");
    daemon.stop();
    new.spawn("--from 3", IDLE).wait().expect(1, &["no checkpoint 3"]);
    let daemon = new.start("--interval 0 --keep 1 --from 2", IDLE);
    assert_eq!(new.word(), "one");
    daemon.stop();
    assert_eq!((new.ctl("get word").ok().as_str(), new.replicated_ids().len()), ("one", 2));
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn the_jobs_folder_is_found_without_a_legible_head() {
    const SCRIPT: &str = "ctl put word=one";
    let bucket = Bucket::create();
    Machine::new(&bucket).spawn("", SCRIPT).wait().ok();
    for key in bucket.keys(".head").iter() {
        bucket.put(key, b"damaged");
    }
    Machine::new(&bucket).spawn("", SCRIPT).wait().expect(0, &["downloaded checkpoint 1"]);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn mistakes_are_named() {
    let mut machine = Machine::new(&Bucket::create());
    machine.ctl("list").expect(3, &["no job in s3://"]);
    machine.ctl("stop").expect(2, &["read checkpoints"]);
    let mut pasted = machine.command("ctl");
    pasted.args(["--replica", &machine.url, "list"]).env("AWS_SECRET_ACCESS_KEY", "dummy-secret\n");
    assert!(
        !Outcome::of(&mut pasted).expect(2, &["AWS_SECRET_ACCESS_KEY"]).stderr.contains("dummy")
    );
    let mut secret = machine.command("ctl");
    secret.args(["--replica", "s3://key:hidden@bucket/prefix", "list"]);
    assert!(!Outcome::of(&mut secret).expect(2, &["s3://BUCKET"]).stderr.contains("hidden"));
    machine.url = "s3://missing/prefix".into();
    machine.spawn("", IDLE).wait().expect(1, &["NoSuchBucket"]);
    machine.url = "bucket/prefix".into();
    machine.spawn("", IDLE).wait().expect(2, &["s3://BUCKET/PREFIX"]);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_listing_goes_on_past_its_first_page() {
    let bucket = Bucket::create();
    // These come before every head.
    for number in 0..1000 {
        bucket.put(&format!("runs/one/-{number}"), b"");
    }
    Machine::new(&bucket).spawn("", "ctl put word=one").wait().expect(0, &["has checkpoint 1"]);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_replica_that_has_lost_its_manifests_is_damaged_and_resumes_once_they_are_back() {
    const SCRIPT: &str = "seq 50000 | ctl put --file data=-";
    for loses_head in [false, true] {
        let bucket = Bucket::create();
        Machine::new(&bucket).spawn("", SCRIPT).wait().ok();
        let packs = bucket.keys(".pack");
        let manifest_key = bucket.keys(".manifest").remove(0);
        let manifest = bucket.take(&manifest_key);
        if loses_head {
            bucket.take(&bucket.keys(".head")[0]);
        }

        let machine = Machine::new(&bucket);
        for _ in 0..2 {
            machine.ctl("verify").expect(5, &["no manifest"]);
            machine.spawn("", SCRIPT).wait().expect(1, &["is damaged", "--fresh"]);
        }
        assert_eq!(bucket.keys(".pack"), packs);
        bucket.put(&manifest_key, &manifest);
        machine.spawn("", SCRIPT).wait().expect(0, &["downloaded checkpoint 1"]);
    }
}
