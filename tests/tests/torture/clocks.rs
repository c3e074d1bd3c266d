//! What is particular to the clocks of the synchronous protocols.

use snapshot::Protocol;
use snapshot::catalogue::Model;
use tests::Sandbox;

use crate::words;

#[test]
fn every_synchronous_protocol_survives_the_semi_synchronous_clock() {
    let sandbox = Sandbox::default();
    let mut overruns = 0;
    let mut operations = 0;
    let mut kills = 0;
    for protocol in Protocol::all().filter(|it| it.facts().model == Model::Synchronous) {
        let line = format!(
            "torture --protocol {protocol} --clock semi-sync --seconds 0 --min-kills 15 --sigstop"
        );
        let report = sandbox.ctl_json(&words(&line));
        assert_eq!(report["linearizable"], true, "{report}");
        let count = |field: &str| report[field].as_u64().unwrap();
        overruns += count("overruns");
        operations += count("operations");
        kills += count("kills_inside_operations");
    }
    assert!(overruns > 0 && operations > kills, "{overruns}, {operations}, {kills}");
}

#[test]
fn eight_processes_in_lock_step_finish_operations_between_kills() {
    let line = "torture --protocol bf-hybrid-process:3 --processes 8 --seconds 0 --min-kills 50";
    let report = Sandbox::default().ctl_json(&words(line));
    assert_eq!(report["linearizable"], true, "{report}");
    // Each kill ends at most one operation, and one more is the closing scan.
    assert!(report["operations"].as_u64() > report["kills"].as_u64().map(|kills| kills + 1));
}

#[test]
fn clocks_that_make_no_sense_are_refused() {
    let sandbox = Sandbox::default();
    for (flags, reason) in [
        ("--protocol afek --clock semi-sync", "runs on no clock"),
        ("--protocol naive-collect --clock semi-sync", "runs on no clock"),
        ("--protocol bf-tree --delta 1ms", "needs --clock semi-sync"),
        ("--protocol bf-tree --clock semi-sync --delta 1ns", "from 100µs to 100ms"),
        ("--protocol bf-hybrid:9", "choose c from 1 to 3"),
    ] {
        sandbox.ctl(&words(&format!("torture {flags}"))).expect(2, &[reason]);
    }
}

#[test]
fn the_catalogue_warns_that_a_stopped_process_stalls_the_others() {
    Sandbox::default().ctl(&["protocols"]).ok().find("stalls all others").expect("a warning");
}
