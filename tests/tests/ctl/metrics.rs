use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use tests::{Daemon, Sandbox, wait_for, wait_until};

use crate::{assert_plain, checkpoint, commit};

fn address(daemon: &Daemon) -> String {
    wait_for("the address is logged", || {
        Some(daemon.log().split_once("http://")?.1.split_once("/metrics")?.0.into())
    })
}

fn ask(daemon: &Daemon, request: &str) -> String {
    let mut stream = TcpStream::connect(address(daemon)).unwrap();
    let mut reply = String::new();
    stream.write_all(request.as_bytes()).and_then(|()| stream.shutdown(Shutdown::Write)).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

#[track_caller]
fn assert_scrape_has(daemon: &Daemon, samples: &[&str]) -> String {
    let reply = ask(daemon, "GET /metrics?x=1 HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let (head, page) = reply.split_once("\r\n\r\n").unwrap();
    assert!(
        head.starts_with("HTTP/1.1 200") && head.contains(&format!("Length: {}\r", page.len()))
    );
    for sample in samples {
        assert!(page.contains(&format!("\ncheckpointd_{sample}\n")), "no {sample} in:\n{page}");
    }
    page.into()
}

fn has_tcp_socket(daemon: &Daemon) -> bool {
    let table = |name| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default();
    let tables = table("tcp") + &table("tcp6");
    let sockets: Vec<_> =
        tables.lines().filter_map(|line| line.split_whitespace().nth(9)).collect();
    let open = fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap();
    open.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok()).any(|target| {
        sockets.iter().any(|inode| *target.as_os_str() == *format!("socket:[{inode}]"))
    })
}

#[test]
fn metrics_are_off_unless_asked_for_and_then_on_loopback() {
    let sandbox = Sandbox::default();
    assert!(!has_tcp_socket(&sandbox.start_idle("")));
    let daemon = sandbox.start_idle("--metrics 0");
    assert!(has_tcp_socket(&daemon) && address(&daemon).starts_with("127.0.0.1:"));
    drop(daemon);

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let flags = format!("--metrics {}", taken.local_addr().unwrap());
    sandbox.run(&flags, &["true"]).expect(1, &["cannot serve metrics", "another port"]);
    sandbox.run("--metrics 99999", &["true"]).expect(2, &["not an address"]);
    sandbox.run("--metrics-key step", &["true"]).expect(2, &["needs --metrics"]);
}

#[test]
fn metrics_count_commits_restarts_and_checkpoints() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 2 --interval 0 --metrics 0");
    let _silent = TcpStream::connect(address(&daemon)).unwrap();
    sandbox.put(1, &["secret=1234"]).ok();
    checkpoint(&sandbox);
    daemon.kill_worker(0);
    wait_until("both run", || daemon.status().workers.iter().all(|worker| worker.pid.is_some()));
    let samples = [
        "running 1",
        "checkpoint_id 1",
        "checkpoint_state_bytes 4",
        "checkpoint_failing 0",
        "worker_up{rank=\"1\"} 1",
        "worker_commits_total{rank=\"1\"} 1",
        "worker_restarts_total{rank=\"0\"} 1",
        "worker_restarts_total{rank=\"1\"} 0",
    ];
    assert!(!assert_scrape_has(&daemon, &samples).contains("secret"));
    for (request, code) in
        [("GET / HTTP/1.0\r\n\r\n", 404), ("PUT /metrics HTTP/1.1\r\n\r\n", 501), ("GET /met", 400)]
    {
        assert!(ask(&daemon, request).starts_with(&format!("HTTP/1.1 {code}")), "{request}");
    }
}

#[test]
fn named_keys_become_samples_and_stay_text() {
    let sandbox = Sandbox::default();
    let keys = r#"["step", "loss", "word", "=\"} 1\n../\\\u001b"]"#;
    sandbox.write("job.toml", format!("metrics = 0\nmetrics-keys = {keys}\n"));
    let daemon = sandbox.start_idle("--config job.toml");
    commit(&sandbox, 0, |commit| {
        commit.put("step", 7).put("loss", f64::INFINITY).put("word", "1\nforged 2");
        commit.put("=\"} 1\n../\\\x1b", "0.5\n");
    });
    sandbox.put(0, &["--shared", "step=8"]).ok();
    let samples = [
        r#"value{rank="0",key="step"} 7"#,
        r#"value{rank="shared",key="step"} 8.0"#,
        r#"value{rank="0",key="loss"} +Inf"#,
        r#"value{rank="0",key="=\"} 1\n../\\\\u{1b}"} 0.5"#,
    ];
    let page = assert_scrape_has(&daemon, &samples);
    assert_plain(&page);
    assert!(!page.contains("word") && !page.contains("forged"), "{page}");
}
