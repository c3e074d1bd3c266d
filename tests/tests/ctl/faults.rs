//! What every command must stand: no daemon, pruning, awkward text and a closed pipe.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::Signal::SIGCONT;
use serde_json::Value;
use tests::{Outcome, Sandbox, skipped_without, wait_until};

use crate::{AWKWARD, assert_plain, assert_shows, checkpoint, commit, with_steps};

/// Each of these shows the value of `step`.
const READERS: [&str; 5] =
    ["snapshot", "get step", "history step", "diff 1 live", "top -n1 --interval 10ms"];

fn ctl(sandbox: &Sandbox, line: &str) -> Outcome {
    sandbox.ctl(&line.split(' ').collect::<Vec<_>>())
}

#[test]
fn without_a_daemon_ctl_reads_what_there_is_or_says_so() {
    let sandbox = Sandbox::default();
    for line in
        READERS.into_iter().chain(["status", "list", "export out", "check true", "exec -r0 true"])
    {
        ctl(&sandbox, line).expect(3, &["there is no job", "--dir"]);
    }
    drop(with_steps(&sandbox, "", &[1, 424_242]));
    assert!(sandbox.dir().join("checkpointd.sock").exists());
    for state in ["interrupted", "stopped"] {
        assert_eq!(sandbox.ctl_json(&["status"])["state"], state);
        for line in READERS {
            assert_shows(&ctl(&sandbox, line).ok(), &["424242"]);
        }
        for line in ["checkpoint", "stop", "kill 0", "exec -r0 true"] {
            ctl(&sandbox, line).expect(4, &["no daemon", "checkpointd run"]);
        }
        let _ = sandbox.segment().remove();
    }
}

#[test]
fn a_reader_of_a_checkpoint_that_is_pruned_finishes_or_says_that_it_is_gone() {
    let sandbox = Sandbox::default();
    let done = AtomicBool::new(false);
    let _daemon = sandbox.start_idle("--interval 0 --keep 1");
    let advance = |id: u64| {
        commit(&sandbox, 0, |commit| _ = commit.put("step", id).put("grid", vec![id; 20_000]));
        assert_eq!(checkpoint(&sandbox), id);
    };
    advance(1);
    let read = |round: usize| {
        let id = sandbox.job().checkpoints().unwrap()[0];
        let lines = [
            format!("snapshot --at {id}"),
            format!("diff {id} live"),
            format!("export out-{round} --at {id}"),
            "history grid".into(),
        ];
        let line = &lines[round % lines.len()];
        (id, line.clone(), ctl(&sandbox, line))
    };
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        scope.spawn(|| (2..).take_while(|_| !done.load(Relaxed)).for_each(advance));
        let outcomes = scope.spawn(|| (0..24).map(read).collect()).join();
        done.store(true, Relaxed);
        outcomes.unwrap()
    });
    for (round, (id, line, outcome)) in outcomes.into_iter().enumerate() {
        let folder = sandbox.path(format!("out-{round}"));
        if outcome.code != Some(0) {
            outcome.expect(3, &["pruned"]);
            assert!(!folder.exists());
        } else if line.starts_with("snapshot") {
            assert_shows(&outcome.stdout, &[&format!("min {id}, max {id}")]);
        } else if line.starts_with("export") {
            let grid = std::fs::read(folder.join("rank-0/grid.npy")).unwrap();
            assert!(grid[128..] == id.to_le_bytes().repeat(20_000));
        }
    }
}

#[test]
fn a_prune_between_any_two_files_that_a_reader_opens_is_never_taken_for_damage() {
    if skipped_without("strace") {
        return;
    }
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("--interval 0 --keep 1");
    let store = sandbox.dir().canonicalize().unwrap().join("checkpointd.store");
    let advance = |id: u64| {
        commit(&sandbox, 0, |commit| _ = commit.put("a", vec![id; 100]).put("b", vec![id; 200]));
        assert_eq!(checkpoint(&sandbox), id);
        wait_until("the last is pruned", || sandbox.stored_files().len() == 2);
    };
    let mut id = 1;
    advance(id);
    for line in ["get b --at ID", "snapshot --at ID", "diff ID live", "export out --at ID"] {
        for nth in 1.. {
            let _ = std::fs::remove_file(sandbox.path("trace"));
            let mut reader = sandbox.strace(&format!("-e inject=openat:signal=STOP:when={nth}"));
            for path in sandbox.stored_files() {
                reader.arg("-P").arg(store.join(path.file_name().unwrap()));
            }
            reader
                .arg("-P")
                .arg(&store)
                .arg("ctl")
                .args(line.replace("ID", &id.to_string()).split(' '));
            let mut reader = sandbox.spawn_command(&mut reader);
            wait_until("it stops", || sandbox.trace().contains("stopped by") || reader.has_ended());
            if reader.has_ended() {
                reader.wait().ok();
                assert!(nth > 3, "{line} was stopped only {nth} times");
                break;
            }
            advance(id + 1);
            reader.signal(SIGCONT);
            let outcome = reader.wait();
            if outcome.code != Some(0) {
                outcome.expect(3, &["pruned"]);
                assert!(!sandbox.path("out").exists());
            } else if line.starts_with("export") {
                let array = std::fs::read(sandbox.path("out/rank-0/b.npy")).unwrap();
                assert!(array[128..] == id.to_le_bytes().repeat(200));
                std::fs::remove_dir_all(sandbox.path("out")).unwrap();
            } else if line.starts_with("get") {
                assert!(outcome.stdout == String::from_utf8_lossy(&id.to_le_bytes().repeat(200)));
            // `diff` may have taken its live cut before the commit.
            } else if !outcome.stdout.contains("no difference in 2 values") {
                assert_shows(&outcome.stdout, &[&format!("min {id}, max {id}")]);
            }
            id += 1;
        }
    }
}

#[test]
fn awkward_keys_values_and_labels_stay_text() {
    let sandbox = Sandbox::default();
    let _daemon = with_steps(&sandbox, "", &[1]);
    commit(&sandbox, 0, |commit| AWKWARD.iter().for_each(|text| _ = commit.put(text, text)));
    sandbox.ctl(&["checkpoint", "--label", "@x\x1b[2J"]).ok();
    for line in
        ["snapshot", "snapshot --full", "diff 1", "list", "status", "top -n1", "export \x1b[2J"]
    {
        assert_plain(&ctl(&sandbox, line).ok());
    }
    assert_plain(&sandbox.ctl(&["export", "\x1b[2J"]).expect(2, &[]).stderr);
    let json = sandbox.ctl(&["snapshot", "--json"]).ok();
    assert_plain(&json);
    let values = serde_json::from_str::<Value>(&json).unwrap()["workers"][0]["values"].take();
    for text in AWKWARD {
        assert_eq!(values[text]["value"], text);
        assert_eq!(sandbox.ctl(&["get", text]).ok(), text);
        assert_plain(&sandbox.ctl(&["history", text]).ok());
    }
    for (text, field) in
        [("=1+1", "'=1+1"), ("two\nlines\r", r"two\nlines\r"), ("a\"b\\c,d", r#""a""b\c,d""#)]
    {
        let csv = sandbox.ctl(&["history", text, "--csv"]).ok();
        assert!(
            csv.ends_with(&format!(",'@x\\u{{1b}}[2J,0,2,text,{},{field}\n", text.len())),
            "{csv}"
        );
    }
}

#[test]
fn a_closed_pipe_is_quiet_and_hides_no_verdict() {
    let sandbox = Sandbox::default();
    let _daemon = with_steps(&sandbox, "", &[1, 2]);
    let into_closed_pipe = |program, line: &str| {
        let (_, pipe) = std::io::pipe().unwrap();
        Outcome::of(sandbox.command(program).args(line.split(' ')).stdout(pipe))
    };
    let others = [
        "status",
        "list",
        "verify",
        "top --json",
        "export out",
        "check true",
        "man",
        "completions zsh",
        "--help",
    ];
    for line in READERS.into_iter().chain(others) {
        assert_eq!(into_closed_pipe("ctl", line).expect(0, &[]).stderr, "", "{line}");
    }
    assert_eq!(into_closed_pipe("checkpointd", "completions bash").expect(0, &[]).stderr, "");
    into_closed_pipe("ctl", "check false").expect(5, &["checkpoint 1"]);
    into_closed_pipe("ctl", "diff 1 2 --exit-code").expect(5, &[]);
}
