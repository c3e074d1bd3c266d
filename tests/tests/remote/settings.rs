//! What needs no libfabric: bad settings, and that nothing listens unless asked.

use std::fs;

use tests::Outcome;

use crate::sandbox;

#[test]
fn bad_settings_are_refused_before_anything_starts() {
    let sandbox = sandbox();
    sandbox.write("short", "secret\n");
    let listen = "run --listen 127.0.0.1:0 --token-file";
    for (line, reason) in [
        ("run --listen 127.0.0.1:0 -- true".into(), "needs --token-file"),
        ("run --local 1 -- true".into(), "need --listen"),
        ("run --listen 127.0.0.1 --token-file token".into(), "write it like"),
        (format!("{listen} missing"), "cannot read --token-file"),
        (format!("{listen} short"), "shorter than 16"),
        (format!("{listen} /dev/zero"), "too large"),
        (format!("{listen} token -n 2 --local 3 -- true"), "only 2 workers"),
        (format!("{listen} token -n 2 --local 1"), "no command"),
        (format!("{listen} token -n 0"), "1 to 4096 workers"),
        (format!("{listen} token --host-timeout 0"), "at least 500ms"),
        (format!("{listen} token --protocol bf-hybrid"), "is synchronous"),
        ("join 127.0.0.1 --token-file token -- true".into(), "write it like"),
        ("join 127.0.0.1:0 --token-file short -- true".into(), "shorter than 16"),
        ("join 127.0.0.1:0 --token-file token -n 0 -- true".into(), "1 to 4096"),
        ("join 127.0.0.1:0 --token-file token -- no-such-program".into(), "not found"),
    ] {
        Outcome::of(sandbox.command("checkpointd").args(line.split(' '))).expect(2, &[reason]);
    }
    assert!(!sandbox.dir().exists());
    sandbox.ctl(&["torture", "--fabric", "--protocol", "bf-hybrid"]).expect(2, &["is synchronous"]);
}

#[test]
fn without_the_library_the_message_names_the_package() {
    let sandbox = sandbox();
    sandbox.write("libfabric.so.1", "");
    for line in [
        "checkpointd run --listen 127.0.0.1:0 --token-file token",
        "checkpointd join 127.0.0.1:0 --token-file token -- true",
        "ctl torture --fabric",
    ] {
        sandbox
            .shell(&format!("LD_LIBRARY_PATH=. {line}"))
            .expect(2, &["install the package libfabric1"]);
    }
}

#[test]
fn nothing_listens_or_is_loaded_unless_asked() {
    let sandbox = sandbox();
    let daemon = sandbox.start_idle("");
    let read =
        |name| fs::read_to_string(format!("/proc/{}/{name}", daemon.pid())).unwrap_or_default();
    assert!(read("maps").contains("checkpointd") && !read("maps").contains("libfabric"));
    let sockets: Vec<String> = (fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap())
        .filter_map(|file| {
            fs::read_link(file.ok()?.path()).ok()?.into_os_string().into_string().ok()
        })
        .filter_map(|name| Some(name.strip_prefix("socket:[")?.strip_suffix(']')?.into()))
        .collect();
    assert!(!sockets.is_empty(), "the control socket is one");
    for line in ["net/tcp", "net/tcp6", "net/udp", "net/udp6"].map(read).concat().lines() {
        assert!(!sockets.iter().any(|ours| line.split_whitespace().nth(9) == Some(ours)), "{line}");
    }
    assert_eq!(daemon.status().workers[0].host.as_deref(), Some("local"));
}
