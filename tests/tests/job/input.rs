//! Flags, files and messages, good and bad, and other users.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use job::Array;
use tests::{Sandbox, skipped_without_root};

#[test]
fn bad_flags_name_the_cause_and_touch_nothing() {
    let sandbox = Sandbox::default();
    sandbox.write("plain", "");
    sandbox.write("windows", "#!/bin/sh\r\ntrue\r\n");
    sandbox.write("foreign", "#! /opt/none/python -u\n");
    sandbox.shell("chmod +x windows foreign").ok();
    let cases: [(&str, &[&str], &str); 16] = [
        ("", &["./windows"], "Windows line endings"),
        ("", &["./foreign"], "names \"/opt/none/python\""),
        ("--readers 16385", &["true"], "16384"),
        ("", &[], "no command to run"),
        ("", &["no-such-program"], "command not found"),
        ("", &["./plain"], "not executable"),
        ("--intervall 5s", &["true"], "--interval"),
        ("--interval soon", &["true"], "like 500ms"),
        ("-n 0", &["true"], "1 to 4096 workers"),
        ("-n 99999999999", &["true"], "1 to 4096 workers"),
        ("--keep 0", &["true"], "at least 1"),
        ("--fresh --from 1", &["true"], "cannot be used with"),
        ("--protocol afeck", &["true"], "afek"),
        ("--protocol afek --max-state 900GB", &["true"], "lower --max-state"),
        ("--segment-dir nowhere", &["true"], "--segment-dir nowhere"),
        ("--config absent.toml", &[], "absent.toml"),
    ];
    for (flags, worker, phrase) in cases {
        sandbox.run(flags, worker).expect(2, &[phrase]);
        assert!(!sandbox.dir().exists(), "{flags}");
    }
    sandbox.run("--dir plain", &["true"]).expect(1, &["plain"]);
}

#[test]
fn an_empty_command_is_refused_and_completes_no_job() {
    let sandbox = Sandbox::default();
    sandbox.start_idle("").stop();
    for config in ["command = ''", "command = ' \t'", "[[worker]]\ncommand = '''\n# to do\n'''"] {
        sandbox.write("job.toml", config);
        sandbox.run("--config job.toml", &[]).expect(2, &["the command is empty"]);
    }
    sandbox.run("", &["bash", "-c", ""]).expect(2, &["the command is empty"]);
    assert_eq!(sandbox.ctl_json(&["status"])["state"], "stopped");
}

const CONFIG: &str = r#"# Café job
dir = "état final"
interval = "500ms"
grace = 1.5
max-state = "1.5 GB"
command = ["echo", "déjà vu"]

[[worker]]
count = 2

[[worker]]
command = """
echo "rank $CHECKPOINTD_RANK of $CHECKPOINTD_WORKERS in ${PWD##*/}"
"""
"#;

#[test]
fn a_config_file_reads_the_same_however_it_was_saved() {
    let crlf = CONFIG.replace('\n', "\r\n");
    let marked = format!("\u{feff}{CONFIG}");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let forms = [
        CONFIG.into(),
        marked.clone().into_bytes(),
        CONFIG.replace('\n', "\r").into_bytes(),
        utf16(&format!("\u{feff}{crlf}"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CONFIG, u16::to_le_bytes),
        crlf.into_bytes(),
    ];
    for form in forms {
        let sandbox = Sandbox::default();
        std::fs::create_dir(sandbox.path("project")).unwrap();
        sandbox.write("project/job.toml", form);
        let printed = sandbox.run("--config project/job.toml", &[]).ok();
        let mut lines: Vec<_> = printed.lines().collect();
        lines.sort();
        assert_eq!(lines, ["[0] déjà vu", "[1] déjà vu", "[2] rank 2 of 3 in project"]);
        sandbox.ctl(&["--dir", "project/état final", "verify"]).ok();
    }
}

#[test]
fn a_bad_config_file_names_the_line_and_a_mend() {
    let sandbox = Sandbox::default();
    let cases: [(&[u8], &[&str]); 7] = [
        (b"command = 'true'\nintervall = '5s'", &["line 2", "did you mean `interval`"]),
        (b"restart = 'al'", &["line 1", "did you mean `all`"]),
        (b"\ninterval = 5s", &["line 2", "need quotes"]),
        (b"max-state = 'lots'", &["line 1", "1.5GB"]),
        (b"\n\ndir = 'caf\xe9'", &["line 3", "UTF-8"]),
        ("dir = “a”".as_bytes(), &["line 1", "curly quotes"]),
        (b"workers = 3\n[[worker]]\ncommand = 'true'", &["3 workers", "add up to 1"]),
    ];
    for (text, phrases) in cases {
        sandbox.write("job.toml", text);
        sandbox.run("--config job.toml", &[]).expect(2, phrases);
    }
    sandbox.run("--config /dev/zero", &[]).expect(2, &["over 4 MiB"]);
}

#[test]
fn flags_override_the_file() {
    let sandbox = Sandbox::default();
    sandbox.write("job.toml", "workers = 3\ncommand = 'false'");
    assert_eq!(sandbox.run("--config job.toml -n 1", &["echo", "flag"]).ok(), "[0] flag\n");
}

#[test]
fn a_huge_or_garbled_message_is_refused_at_once() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("");
    let huge_label = [&[12, 0, 0, 0, 2, 1, 253][..], &[0x7f; 8], &[0]].concat();
    for (message, cause) in [
        (&[0xff; 4][..], "over the limit of 4194304"),
        (&[1, 0, 0, 0, 200], "cannot read the request"),
        (&huge_label, "LimitExceeded"),
    ] {
        let mut stream = UnixStream::connect(sandbox.dir().join("checkpointd.sock")).unwrap();
        let mut reply = Vec::new();
        stream.write_all(message).and_then(|()| stream.read_to_end(&mut reply)).unwrap();
        let reply = String::from_utf8_lossy(&reply);
        assert!(reply.contains(cause), "{reply}");
    }
    assert!(daemon.resources().0 < 40 << 10);
    daemon.stop();
}

#[test]
fn keys_and_arrays_work_up_to_their_limits_and_are_refused_past_them() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("");
    let mut worker = sandbox.attach(0).unwrap();
    let key = |bytes| "k".repeat(bytes);
    worker.put(&key(4096), Array(&[1], &[1; 64])).unwrap();
    worker.put_shared(&key(4095), 2).unwrap();
    for (refused, limit) in [
        (worker.put(&key(4097), 1), "at most 4096 bytes"),
        (worker.put_shared(&key(4096), 1), "at most 4095 bytes"),
        (worker.put("deep", Array(&[1], &[1; 65])), "64"),
    ] {
        assert!(refused.as_ref().unwrap_err().to_string().contains(limit), "{refused:?}");
    }
    drop(worker);
    daemon.stop();
    let cut = sandbox.job().snapshot().unwrap();
    assert_eq!(cut[0].get(&key(4096)).unwrap(), Some(vec![1]));
    assert_eq!(cut.shared().get(&key(4095)).unwrap(), Some(2));
}

#[test]
fn ctl_put_refuses_endless_or_huge_input() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("--max-state 1MiB");
    sandbox.shell("truncate -s 1T huge").ok();
    for file in ["a=/dev/zero", "a=huge"] {
        sandbox.put(0, &["--file", file]).expect(1, &["is larger than", "--max-state"]);
    }
}

#[test]
fn a_directory_with_a_very_long_path_works() {
    let dir = ["long name"; 30].join("/");
    Sandbox::default().shell(&format!("checkpointd run --dir '{dir}' -- ctl checkpoint")).ok();
}

#[test]
fn another_user_can_read_nothing_steer_nothing_and_plant_nothing() {
    if skipped_without_root("another_user_can_read_nothing_steer_nothing_and_plant_nothing") {
        return;
    }
    let sandbox = Sandbox::default();
    let as_other = |script: &str| {
        sandbox
            .shell(&format!("setpriv --reuid 65534 --regid 65534 --clear-groups sh -c '{script}'"))
    };
    // The worst case: a directory that anyone may write, as /tmp is.
    sandbox.shell("chmod 755 . && mkdir -m 1777 checkpoints && cp \"$(command -v ctl)\" .").ok();
    for name in [
        "checkpointd.run",
        "checkpointd.lock",
        "checkpointd.store",
        "checkpointd.replica",
        "checkpointd.unchecked",
    ] {
        as_other(&format!("touch checkpoints/{name}")).ok();
        sandbox.run("", &["true"]).expect(1, &[name, "another user"]);
        sandbox.shell("rm -r checkpoints/*").ok();
    }
    as_other("touch checkpoints/checkpointd.joined").ok();
    let daemon = sandbox.start_idle("");
    sandbox.put(0, &["secret=1"]).ok();
    sandbox.checkpoint();
    for file in [
        sandbox.segment().path(),
        sandbox.stored_files().remove(0),
        sandbox.dir().join("checkpointd.run"),
    ] {
        as_other(&format!("head -c 1 {}", file.display())).expect(1, &["Permission denied"]);
    }
    as_other("./ctl stop").expect(1, &["Permission denied"]);
    std::fs::set_permissions(
        sandbox.dir().join("checkpointd.sock"),
        PermissionsExt::from_mode(0o666),
    )
    .unwrap();
    assert_ne!(as_other("./ctl stop").code, Some(0));
    assert_eq!(daemon.status().state, job_core::JobState::Running);

    // The segment's name is public, so someone could take it once it is free.
    daemon.lose_machine();
    as_other(&format!("umask 0; echo planted > {}", sandbox.segment().path().display())).ok();
    sandbox.run("", &["true"]).expect(0, &["restored checkpoint"]);
}
