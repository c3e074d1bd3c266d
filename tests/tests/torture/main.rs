//! `ctl torture` and `ctl protocols`, on real processes.

mod clocks;

use std::collections::HashSet;
use std::process::Stdio;

use serde_json::Value;
use shm_registers::Place;
use snapshot::Protocol;
use tests::{Sandbox, process_state, wait_for, wait_until};

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn every_protocol_survives_fifty_kills_inside_operations() {
    let sandbox = Sandbox::default();
    for protocol in Protocol::all() {
        let line = format!("torture --protocol {protocol} --seconds 0 --min-kills 50 --sigstop");
        let report = sandbox.ctl_json(&words(&line));
        assert_eq!(report["linearizable"], true, "{report}");
        assert!(report["kills_inside_operations"].as_u64() >= Some(50), "{report}");
    }
}

#[test]
fn a_plain_collect_is_caught_and_the_violation_is_short() {
    // It ends with the first round that has a violation.
    let line = "--json torture --protocol naive-collect --seconds 100";
    let outcome = Sandbox::default().ctl(&words(line)).expect(5, &["not linearizable", "scan saw"]);
    let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
    assert_eq!(report["linearizable"], false);
    assert!(outcome.stderr.lines().count() <= 12, "{}", outcome.stderr);
}

#[test]
fn the_history_file_has_every_operation_of_every_round() {
    let sandbox = Sandbox::default();
    let line = "torture --protocol imbs-raynal --seconds 2.5 --min-kills 20 --processes 3 \
                --components 5 --value-size 4KiB --seed 7 --history history";
    let report = sandbox.ctl_json(&words(line));
    let text = std::fs::read_to_string(sandbox.path("history")).unwrap();
    let history: Vec<Value> =
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(report["operations"], history.len());
    assert!(history.iter().filter(|op| op["end"].is_null()).count() >= 20);
    let mut values = HashSet::new();
    for op in history.iter().filter(|op| !op["end"].is_null()) {
        assert!(op["start"].as_u64() <= op["end"].as_u64() && op["process"].as_u64() < Some(3));
        match op["op"].as_str().unwrap() {
            "update" => assert!(values.insert(op["value"].as_u64().unwrap()), "{op}"),
            _ => assert_eq!(op["view"].as_array().unwrap().len(), 5),
        }
    }
}

#[test]
fn bad_settings_are_refused_before_the_history_file_is_touched() {
    let sandbox = Sandbox::default();
    let history = sandbox.write("history", "precious");
    for (flags, reason) in [
        ("--protocol afec", "choose from stamped"),
        ("--protocol kirousis --processes 2 --components 3", "single writer"),
        ("--processes 0", "not 0"),
        ("--processes 100000", "at most 256"),
        ("--value-size 4", "at least 8 bytes"),
        ("--protocol afek --value-size 1EiB", "cannot fit"),
        ("--seconds soon", "is not a time: write it like"),
    ] {
        sandbox.ctl(&words(&format!("torture --history history {flags}"))).expect(2, &[reason]);
    }
    assert_eq!(std::fs::read_to_string(history).unwrap(), "precious");
}

#[test]
fn a_killed_driver_leaves_no_process_and_no_segment() {
    let sandbox = Sandbox::default();
    let mut command = sandbox.command("ctl");
    command.args(words("torture --seconds 100 --sigstop")).stderr(Stdio::null());
    let mut driver = command.spawn().unwrap();
    let pid = driver.id();
    let segments = || Place::list(None, &format!("snapshot-torture-{pid}-"));
    let children = wait_for("all children run", || {
        let list = std::fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
        let children: Vec<u32> = list.split_whitespace().map(|it| it.parse().unwrap()).collect();
        (children.len() == 5 && !segments().is_empty()).then_some(children)
    });
    driver.kill().unwrap();
    driver.wait().unwrap();
    wait_until("they are gone", || children.iter().all(|&child| process_state(child).is_none()));
    assert_eq!(segments(), []);
}

#[test]
fn the_catalogue_lists_each_protocol_with_its_roles() {
    let sandbox = Sandbox::default();
    let listed = sandbox.ctl_json(&["protocols"]);
    let table = sandbox.ctl(&["protocols"]).ok();
    let listed = listed["protocols"].as_array().unwrap();
    assert_eq!(listed.len(), Protocol::all().count());
    for entry in listed {
        assert!(table.contains(&format!("\n{} ", entry["name"].as_str().unwrap())), "{entry}");
    }
    let entry = listed.iter().find(|entry| entry["name"] == "doba-multi-writer").unwrap();
    let facts = ["model", "writers", "scanners", "progress"].map(|field| &entry[field]);
    assert_eq!(facts, ["asynchronous", "multi", "single", "wait-free"]);
}
