//! Replicas, through the real binaries. `.ci/replica` starts the server that these tests need.

mod losses;
mod outages;
mod proxy;
mod resize;
mod resuming;
mod retries;
mod rivals;
mod server;

use std::path::PathBuf;
use std::process::Command;

use job_core::ReplicaStatus;
use tests::{Daemon, Outcome, Sandbox, wait_for};

use self::server::{Bucket, Relay};

const IDLE: &str = "exec sleep 1000";

/// A machine with its own relay to the bucket.
struct Machine {
    sandbox: Sandbox,
    relay: Relay,
    url: String,
}

impl Machine {
    fn new(bucket: &Bucket) -> Self {
        Self { sandbox: Sandbox::default(), relay: Relay::to(bucket.server), url: bucket.url() }
    }

    fn command(&self, program: &str) -> Command {
        let mut command = self.sandbox.command(program);
        self.relay.configure(&mut command);
        command
    }

    /// Starts a daemon whose workers run a script.
    fn spawn(&self, flags: &str, script: &str) -> Daemon<'_> {
        let mut command = self.command("checkpointd");
        command.args(["run", "--replica", &self.url]).args(flags.split_whitespace());
        self.sandbox.spawn_command(command.args(["--", "sh", "-c", script]))
    }

    #[track_caller]
    fn start(&self, flags: &str, script: &str) -> Daemon<'_> {
        let mut daemon = self.spawn(flags, script);
        daemon.wait_until_running();
        daemon
    }

    /// `ctl --replica`.
    fn ctl(&self, arguments: &str) -> Outcome {
        Outcome::of(self.command("ctl").args(["--replica", &self.url]).args(arguments.split(' ')))
    }

    #[track_caller]
    fn replicated_ids(&self) -> Vec<u64> {
        let listed: serde_json::Value =
            serde_json::from_str(&self.ctl("list --json").ok()).unwrap();
        listed["checkpoints"]
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one["id"].as_u64().unwrap())
            .collect()
    }

    /// Commits a value that is too large for a manifest, and returns the id of its checkpoint.
    #[track_caller]
    fn save(&self, word: &str) -> u64 {
        self.sandbox.put(0, &[&format!("word={word}"), &format!("long={}", word.repeat(300))]).ok();
        self.sandbox.ctl_json(&["checkpoint"])["id"].as_u64().unwrap()
    }

    /// The directory's manifests or packs, oldest first.
    fn files(&self, extension: &str) -> Vec<PathBuf> {
        let mut files = self.sandbox.stored_files();
        files.retain(|file| file.extension().is_some_and(|ending| ending == extension));
        files
    }

    #[track_caller]
    fn word(&self) -> String {
        self.sandbox.ctl(&["get", "word"]).ok()
    }
}

#[track_caller]
fn replica_when(
    daemon: &Daemon,
    what: &str,
    holds: impl Fn(&ReplicaStatus) -> bool,
) -> ReplicaStatus {
    wait_for(what, || daemon.status().replica.filter(&holds))
}

#[track_caller]
fn await_upload(daemon: &Daemon, id: u64) {
    replica_when(daemon, "it is uploaded", |replica| replica.checkpoint >= Some(id));
}

#[cfg(not(feature = "s3"))]
#[test]
fn a_build_without_object_storage_says_how_to_get_it() {
    let machine =
        Machine { sandbox: Sandbox::default(), relay: Relay::dead(), url: "s3://b/p".into() };
    machine.spawn("", "true").wait().expect(2, &["--features s3"]);
    machine.ctl("list").expect(2, &["--features s3"]);
    assert!(!machine.sandbox.dir().exists());
}
