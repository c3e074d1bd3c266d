use snapshot::Protocol;
use tests::Sandbox;

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn stamped_and_the_asynchronous_protocols_pass_over_the_fabric() {
    let protocols: Vec<_> = Protocol::all().filter(|it| it.check_remote().is_ok()).collect();
    assert!(protocols.len() >= 15);
    // Each kill costs a start of libfabric, which is most of the time. Two runs fill two cores.
    std::thread::scope(|scope| {
        for share in protocols.chunks(8) {
            scope.spawn(move || share.iter().for_each(torture));
        }
    });
}

fn torture(protocol: &Protocol) {
    let line = format!(
        "torture --fabric --protocol {protocol} --processes 3 --seconds 1 --min-kills 3 --sigstop"
    );
    let report = Sandbox::default().ctl_json(&line.split(' ').collect::<Vec<_>>());
    assert_eq!(
        (&report["linearizable"], &report["fabric"]),
        (&true.into(), &true.into()),
        "{report}"
    );
    assert!(report["kills_inside_operations"].as_u64() >= Some(3), "{report}");
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn a_plain_collect_is_caught_over_the_fabric_too() {
    let line = [
        "torture",
        "--fabric",
        "--protocol",
        "naive-collect",
        "--min-kills",
        "5",
        "--seconds",
        "0",
    ];
    let sandbox = Sandbox::default();
    tests::wait_until("a run finds a violation", || {
        let outcome = sandbox.ctl(&line);
        outcome.code != Some(0) && outcome.expect(5, &["not linearizable"]).code.is_some()
    });
}
