//! The daemon's own system calls while it writes and prunes. The store's tests use a model disk.

use std::collections::HashSet;

use job_core::Directory;
use shm_registers::Place;
use tests::{Sandbox, skipped_without, wait_for};

/// Takes two checkpoints that share nothing, and stops the job. `reported` has their steps.
const WORKER: &str = r#"for step in 1 2; do
    ctl put step=$step "blob=$(seq -s $step 200)" && ctl checkpoint && echo $step >> reported || exit
done; ctl stop"#;

/// The last part of each path in a line of `strace -y`, be it an argument or behind a descriptor.
fn names<'a>(line: &'a str, quotes: &[char]) -> Vec<&'a str> {
    line.split(quotes).skip(1).step_by(2).map(|path| path.rsplit('/').next().unwrap()).collect()
}

#[test]
fn files_and_names_are_synced_before_anything_relies_on_them() {
    if skipped_without("strace") {
        return;
    }
    let sandbox = Sandbox::default();
    let calls = "trace=/^(mkdir|write|pwrite|fsync|fdatasync|rename|unlink|sendto|pipe)";
    let mut traced = sandbox.strace(&format!("-f -b execve -z -y -s0 -e {calls}"));
    traced.args("checkpointd run --interval 0 --keep 1 -- sh -c".split(' ')).arg(WORKER);
    let daemon = sandbox.spawn_command(&mut traced);
    let pid = format!("{} ", daemon.pid());
    daemon.wait().expect(3, &[]);
    let is_last = |line: &str| line.starts_with(&pid) && line.contains("+++ exited");
    let trace =
        wait_for("strace ends", || Some(sandbox.trace()).filter(|it| it.lines().any(is_last)));

    let root = sandbox.path("");
    let folder_of = |name: &str| match name {
        "checkpoints" => root.file_name().unwrap().to_str(),
        "checkpointd.run" | "checkpointd.store" => Some("checkpoints"),
        _ if name.ends_with(".manifest") || name.ends_with(".pack") => Some("checkpointd.store"),
        _ => None,
    };
    // What a power cut could undo: the contents of these files, and these names made or removed.
    let mut contents = HashSet::new();
    let mut made = Vec::<&str>::new();
    let mut removed = Vec::<&str>::new();
    let mut written = HashSet::new();
    let mut published = 0;
    let mut pruned = 0;
    let mut replies = 0;
    for line in trace.lines() {
        let call = line.split([' ', '(']).filter(|word| !word.is_empty()).nth(1).unwrap();
        let paths = names(line, &['"']);
        let files = names(line, &['<', '>']);
        let require = |holds: bool, what: &str| assert!(holds, "{what}, at\n{line}\nof\n{trace}");
        match call {
            _ if call.contains("write") => {
                contents.insert(files[0]);
                written.insert(files[0]);
            }
            "fsync" | "fdatasync" => {
                contents.remove(files[0]);
                made.retain(|name| folder_of(name) != Some(files[0]));
                removed.retain(|name| folder_of(name) != Some(files[0]));
            }
            _ if call.starts_with("mkdir") => made.push(paths[0]),
            _ if call.starts_with("rename") => {
                require(written.remove(paths[0]), "the file's writes were not traced");
                require(!contents.contains(paths[0]), "a file is named before it is durable");
                if paths[1].ends_with(".manifest") {
                    require(made.is_empty(), "a manifest is named before its packs are durable");
                    published += 1;
                }
                made.push(paths[1]);
            }
            _ if call.starts_with("unlink") && folder_of(paths[0]).is_some() => {
                require(made.is_empty(), "a file goes before its successor is durable");
                let may_return = removed.iter().any(|name| name.ends_with(".manifest"));
                require(!(paths[0].ends_with(".pack") && may_return), "a pack goes too early");
                removed.push(paths[0]);
                pruned += 1;
            }
            "sendto" => {
                require(made.is_empty(), "a checkpoint is reported before it is durable");
                replies += 1;
            }
            // The first pipes are the worker's.
            "pipe2" => require(
                made.is_empty()
                    && contents.iter().all(|name| !name.starts_with("checkpoint"))
                    && written.iter().all(|name| !name.starts_with("checkpoint")),
                "a worker starts before its run is durable",
            ),
            _ => {}
        }
    }
    assert!(made.is_empty() && published == 2 && pruned == 2 && replies >= 3, "{trace}");
}

#[test]
fn a_kill_at_any_step_of_writing_or_pruning_keeps_what_was_reported_with_keep_1() {
    if skipped_without("strace") {
        return;
    }
    let mut kills = 0;
    for call in ["write", "fsync", "rename", "unlink"] {
        for nth in 1.. {
            println!("killing at {call} {nth}");
            let sandbox = Sandbox::default();
            let mut doomed =
                sandbox.strace(&format!("-f -b execve -e inject=/^{call}:signal=KILL:when={nth}"));
            let store =
                sandbox.path("").canonicalize().unwrap().join("checkpoints/checkpointd.store");
            let files = (1..=2)
                .flat_map(|id| [format!("{id:010}.manifest"), format!("{id:010}-0000.pack")]);
            doomed.arg("-P").arg(&store);
            for file in files.chain(["checkpoint.unfinished".into()]) {
                doomed.arg("-P").arg(store.join(file));
            }
            doomed.args("checkpointd run --interval 0 --keep 1 -- sh -c".split(' ')).arg(WORKER);
            if let Some(code) = sandbox.spawn_command(&mut doomed).wait().code {
                assert!(code == 3 && nth > 1);
                break;
            }
            kills += 1;

            let reported = std::fs::read_to_string(sandbox.path("reported")).unwrap_or_default();
            let own = Directory::open(&sandbox.dir()).unwrap().segment_prefix();
            Place::list(None, &own).iter().for_each(|segment| segment.remove().unwrap());
            let successor = "ctl get step --default 0; ctl put step=3; ctl stop";
            let outcome = sandbox.run("--keep 1", &["sh", "-c", successor]).expect(3, &[]);
            let step: usize = outcome.stdout.trim_start_matches("[0]").trim().parse().unwrap();
            assert!(
                step >= reported.lines().count() && !outcome.stderr.contains("ERROR"),
                "{outcome:?}"
            );
            assert!(sandbox.stored_files().len() <= 2, "{:?}", sandbox.stored_files());
        }
    }
    assert!(kills > 20, "only {kills} kills");
}
