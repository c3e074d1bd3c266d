//! What a dead daemon's segment means to those who come after it.

use tests::Sandbox;

#[test]
fn a_manual_rank_gets_a_new_incarnation_at_each_resume() {
    let sandbox = Sandbox::default();
    let incarnation = |_| sandbox.start_idle("--manual 0").status().workers[0].incarnation;
    let [first, second, third] = [(); 3].map(incarnation);
    assert_eq!([second, third], [first + 1, first + 2]);
}

#[test]
fn clean_does_not_save_a_segment_that_later_checkpoints_have_overtaken() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    sandbox.put(0, &["name=behind"]).ok();
    drop(daemon);
    sandbox.shell("cp -a checkpoints copy").ok();
    sandbox.run("--dir copy", &["ctl", "put", "name=ahead"]).ok();
    sandbox.shell("cp -a copy/checkpointd.store checkpoints").ok();
    sandbox.ctl(&["clean"]).ok();
    assert!(!sandbox.segment().path().exists());
    assert_eq!(sandbox.get(0, "name"), "ahead");
}

#[test]
fn clean_saves_a_segment_whose_lease_file_is_gone() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("--interval 0");
    sandbox.put(0, &["name=unsaved"]).ok();
    drop(daemon);
    std::fs::remove_file(format!("{}.leases", sandbox.segment().path().display())).unwrap();
    assert_eq!(sandbox.ctl_json(&["clean"])["removed"][0]["checkpoint"], 1);
    assert_eq!(sandbox.get(0, "name"), "unsaved");
}

#[test]
fn a_state_too_large_for_another_protocol_is_refused_by_its_whole_size_and_kept() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("");
    let mut worker = sandbox.attach(0).unwrap();
    let value = vec![7u8; 100_000];
    worker.begin().put("a", &value).put("b", &value).commit().unwrap();
    worker.checkpoint().unwrap();
    drop(worker);
    daemon.lose_machine();
    sandbox.run("--protocol afek", &["true"]).expect(1, &["200000 bytes", "--max-state"]);
    let _daemon = sandbox.start_idle("--protocol afek --max-state 300KB");
    assert_eq!(sandbox.attach(0).unwrap().get::<Vec<u8>>("b").unwrap(), Some(value));
}
