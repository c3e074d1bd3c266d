//! Who may join, and what crosses the wire.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use tests::{wait_for, wait_until};

use crate::{TOKEN, await_commits, await_vacancy, join, listen, sandbox};

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn only_the_same_token_gets_in_however_it_was_saved() {
    let sandbox = sandbox();
    let utf16: Vec<_> =
        format!("\u{feff}{TOKEN}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let saved = [format!("\u{feff}{TOKEN} \t\r\n\r\n").into_bytes(), utf16, TOKEN.into()];
    let (daemon, address) = listen(&sandbox, "-n 3", &[]);
    sandbox.write("other", TOKEN.to_lowercase());
    let stranger = join(&sandbox, &format!("{address} --token-file other"), &["touch", "ran"]);
    stranger.wait().expect(1, &["its token differs", "every user can read the token"]);
    wait_until("the daemon logs it", || daemon.log().contains("refused 127.0.0.1"));
    assert!(!sandbox.path("ran").exists() && await_vacancy(&daemon, 0).incarnation == 0);

    let hosts = saved.iter().enumerate().map(|(number, bytes)| {
        sandbox.write(&format!("token-{number}"), bytes);
        join(&sandbox, &format!("{address} --token-file token-{number}"), &["true"])
    });
    hosts.collect::<Vec<_>>().into_iter().for_each(|host| drop(host.wait().ok()));
    daemon.wait().ok();
}

/// Passes connections on to `address`, and records each direction of each, callers' first.
fn wiretap(address: String) -> (String, Arc<Mutex<Vec<Vec<u8>>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let records = Arc::<Mutex<Vec<_>>>::default();
    let tap = listener.local_addr().unwrap().to_string();
    let shared = records.clone();
    std::thread::spawn(move || {
        for caller in listener.incoming().flatten() {
            let daemon = TcpStream::connect(&address).unwrap();
            for ends in [[&caller, &daemon], [&daemon, &caller]] {
                let [mut from, mut to] = ends.map(|end| end.try_clone().unwrap());
                let records = shared.clone();
                let index = records.lock().unwrap().len();
                records.lock().unwrap().push(Vec::new());
                std::thread::spawn(move || {
                    let mut piece = [0; 4096];
                    while let Ok(count @ 1..) = from.read(&mut piece) {
                        records.lock().unwrap()[index].extend(&piece[..count]);
                        let _ = to.write_all(&piece[..count]);
                    }
                    to.shutdown(Shutdown::Both)
                });
            }
        }
    });
    (tap, records)
}

fn has(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn the_token_and_the_grants_stay_secret_and_a_recording_is_useless() {
    let sandbox = sandbox();
    let (daemon, address) = listen(&sandbox, "-n 2 --log-level debug", &[]);
    let (tap, records) = wiretap(address.clone());
    let host =
        join(&sandbox, &format!("{tap} --log-level debug"), &["remote-worker", "count", "counted"]);
    let worker = await_commits(&daemon, 0).pid.unwrap();
    let records = records.lock().unwrap().clone();
    assert!(records.len() >= 4, "a link and a session");
    // A grant names the protocol.
    assert!(!has(&records.concat(), TOKEN) && !has(&records.concat(), "stamped"));
    assert!(!(daemon.log() + &host.log()).contains(TOKEN));
    for (pid, file) in [daemon.pid(), host.pid(), worker]
        .into_iter()
        .flat_map(|pid| [(pid, "cmdline"), (pid, "environ")])
    {
        assert!(!has(&std::fs::read(format!("/proc/{pid}/{file}")).unwrap(), TOKEN));
    }

    let _silent = TcpStream::connect(&address).unwrap();
    for said in [&records[0][..], b"GET / HTTP/1.1\r\n\r\n", &[0xff; 4096]] {
        let mut stream = TcpStream::connect(&address).unwrap();
        let mut answer = Vec::new();
        let _ = stream.write_all(said).and_then(|()| stream.read_to_end(&mut answer));
        // At most a greeting, the first message of Noise, and zeros in place of a proof.
        assert!(answer.iter().skip(60).all(|&byte| byte == 0) && answer.len() <= 76, "{answer:?}");
    }
    await_vacancy(&daemon, 1);
    await_commits(&daemon, 0);
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn join_trusts_no_daemon_without_proof_and_gives_up_on_silence() {
    let sandbox = sandbox();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    listener.set_nonblocking(true).unwrap();
    let accept = || wait_for("the host calls", || listener.accept().ok()).0;
    let impostor = [&b"checkpointd\x03"[..], &[7; 64]].concat();
    for (answer, reason) in [
        (&impostor[..], "its token differs"),
        (b"checkpointd\x01", "same release"),
        (b"HTTP/1.1 400 Bad Request\r\n", "not checkpointd"),
    ] {
        let host = join(&sandbox, &address, &["true"]);
        let mut stream = accept();
        stream.write_all(answer).unwrap();
        host.wait().expect(1, &[reason]);
    }
    let host = join(&sandbox, &format!("{address} --retry 0"), &["true"]);
    drop(accept());
    host.wait().expect(1, &["no daemon has answered", "--listen"]);
}
