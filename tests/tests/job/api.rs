//! The library, against a real daemon.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use job::{Array, ErrorKind, Json, Serde, State, Type, Typed};
use tests::{Outcome, Sandbox};

fn has_every_type(state: &State) {
    assert_eq!(state.get("bytes").unwrap(), Some(&[0u8, 255][..]));
    assert_eq!(state.get("text").unwrap(), Some("naïve"));
    assert_eq!(state.get("").unwrap(), Some(""));
    assert_eq!(state.get("small").unwrap(), Some(-3i8));
    assert_eq!(state.get("u64").unwrap(), Some(u64::MAX));
    assert_eq!(state.get("u128").unwrap(), Some(u128::MAX));
    assert_eq!(state.get("i128").unwrap(), Some(i128::MIN));
    assert_eq!(state.get("float").unwrap(), Some(f64::INFINITY));
    assert_eq!(state.get("flag").unwrap(), Some(true));
    assert_eq!(state.get("json").unwrap(), Some(Json(vec![Some(1), None])));
    assert_eq!(state.get("serde").unwrap(), Some(Serde(BTreeMap::from([("a".to_owned(), 0.1)]))));
    assert_eq!(state.get("grid").unwrap(), Some(&[1.0f32, 2.0, 3.0, 4.0, 9.0, 6.0][..]));
    assert_eq!(state.get("none").unwrap(), Some(Vec::<i64>::new()));
    assert_eq!(state.get("in place").unwrap(), Some(vec![7u8; 100_000]));
    assert_eq!(state.get::<u8>("missing").unwrap(), None);
    let grid = state.items().unwrap().find(|item| item.key() == "grid").unwrap();
    assert_eq!(grid.value_type().unwrap(), Type::Array { dtype: "<f4".into(), shape: vec![2, 3] });
    for error in [
        state.get::<u8>("small").unwrap_err(),
        state.get::<i128>("u128").unwrap_err(),
        state.get::<f64>("text").unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::Type, "{error}");
    }
    assert!(
        state.get::<Serde<String>>("in place").is_err() && state.get::<Vec<f64>>("grid").is_err()
    );
}

#[test]
fn every_type_comes_back_live_stored_and_restored_under_any_protocol() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start_idle("-n 2");
    let mut w = sandbox.attach(1).unwrap();
    let mut commit = w.begin();
    commit
        .put("bytes", [0u8, 255])
        .put("text", "naïve")
        .put("", "")
        .put("small", -3)
        .put("u64", u64::MAX);
    commit
        .put("u128", u128::MAX)
        .put("i128", i128::MIN)
        .put("float", f64::INFINITY)
        .put("flag", true);
    commit.put("json", Json([Some(1), None])).put("serde", Serde(BTreeMap::from([("a", 0.1)])));
    commit
        .put("grid", Array(&[1.0f32, 2.0, 3.0, 4.0, 5.0, 6.0], &[2, 3]))
        .put("none", Vec::<i64>::new());
    commit.write("in place", &Type::Bytes, 100_000, |bytes| bytes.fill(7)).put("old", 1);
    assert_eq!(commit.commit().unwrap(), 1);
    w.begin().patch("grid", 16, &9f32.to_le_bytes()).delete("old").commit().unwrap();
    assert_eq!((w.get("text").unwrap(), w.keys().len()), (Some("naïve".to_owned()), 14));
    has_every_type(&w.snapshot().unwrap()[1]);
    let id = w.checkpoint().unwrap();
    has_every_type(&sandbox.job().snapshot_at(id).unwrap()[1]);
    drop(w);
    daemon.lose_machine();

    for flags in
        ["", "--protocol kirousis --max-state 200KB", "--protocol afek --max-state 200KB", ""]
    {
        let _killed_at_the_end = sandbox.start_idle(&format!("-n 2 {flags}"));
        let mut w = sandbox.attach(1).unwrap();
        let cut = sandbox.job().snapshot().unwrap();
        has_every_type(&cut[1]);
        assert_eq!(
            (cut.checkpoint(), cut[0].commit(), cut[1].commit()),
            (None, 0, w.last_commit())
        );
        assert_eq!(w.patch("grid", 16, &9f32.to_le_bytes()).unwrap(), cut[1].commit() + 1);
    }
}

#[test]
fn a_commit_that_fails_or_is_abandoned_leaves_no_trace() {
    for flags in ["--max-state 1MiB", "--protocol afek --max-state 8KiB"] {
        let sandbox = Sandbox::default();
        let _daemon = sandbox.start_idle(flags);
        let mut w = sandbox.attach(0).unwrap();
        w.put("a", 1).unwrap();
        w.begin().put("a", 2).put("b", 2);
        w.begin().put("c", 3).delete("a");
        let failures = [
            (
                w.begin().put("a", 4).put(&"k".repeat(5000), 4).put("d", 4).commit(),
                "at most 4096 bytes",
            ),
            (w.begin().delete("a").patch("a", 0, b"x").commit(), "no key \"a\""),
            (w.patch("a", 7, b"xx"), "which has 8 bytes"),
            (w.put("a", Array(&[1, 2, 3], &[2, 2])), "shape [2, 2]"),
            (w.put("a", Typed(&Type::Float, b"short")), "no float has 5 bytes"),
            (w.put("a", vec![0u8; 16 << 20]), "--max-state"),
        ];
        for (result, phrase) in failures {
            assert!(result.as_ref().unwrap_err().to_string().contains(phrase), "{result:?}");
        }
        let mut commit = w.begin();
        catch_unwind(AssertUnwindSafe(|| {
            _ = commit.write("a", &Type::Bytes, 8, |_| std::panic::resume_unwind(Box::new(())))
        }))
        .unwrap_err();
        commit.commit().unwrap_err();
        commit.put("later", 1).commit().expect_err("a failed commit stays failed");
        assert_eq!(w.put("z", 0).unwrap(), 2);
        assert_eq!(
            (w.keys(), w.snapshot().unwrap()[0].get("a").unwrap()),
            (vec!["a".into(), "z".into()], Some(1))
        );
    }
}

#[test]
fn a_cut_stays_as_it_was_and_finds_each_of_many_keys() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("");
    let mut w = sandbox.attach(0).unwrap();
    (0..5000).for_each(|key| _ = w.put(&key.to_string(), key).unwrap());
    let cut = w.snapshot().unwrap();
    (0..5000).for_each(|key| {
        _ = w.begin().delete(&key.to_string()).put(&format!("new {key}"), "other").commit().unwrap()
    });
    (0..5000).for_each(|key| assert_eq!(cut[0].get(&key.to_string()).unwrap(), Some(key)));
    assert_eq!(cut[0].items().unwrap().len(), 5000);
}

#[test]
fn the_last_write_of_a_shared_key_wins_and_time_stamps_grow_across_restores() {
    let sandbox = Sandbox::default();
    let mut stamp = 0;
    for (flags, order) in
        [("", [0, 1]), ("", [1, 0]), ("--from 1", [0, 1]), ("--protocol doba-basic", [1, 0])]
    {
        let daemon = sandbox.start_idle(&format!("-n 2 {flags}"));
        for rank in order {
            let mut w = sandbox.attach(rank).unwrap();
            w.put_shared("phase", [rank as u64, stamp]).unwrap();
            assert_eq!(
                w.snapshot().unwrap().shared().get("phase").unwrap(),
                Some(vec![rank as u64, stamp])
            );
            let stored = sandbox.job().snapshot_at(w.checkpoint().unwrap()).unwrap();
            assert_eq!(stored.shared().get("phase").unwrap(), Some(vec![rank as u64, stamp]));
            assert_eq!((w.keys().len(), stored[rank].items().unwrap().len()), (0, 0));
            let earlier = std::mem::replace(&mut stamp, w.timestamp().unwrap());
            assert!(stamp > earlier);
        }
        daemon.lose_machine();
    }
}

#[test]
fn waiting_ends_with_another_workers_commit_and_not_with_ones_own() {
    for flags in ["-n 2", "-n 2 --protocol afek"] {
        let sandbox = Sandbox::default();
        let _daemon = sandbox.start_idle(flags);
        let mut w = sandbox.attach(0).unwrap();
        let cut = w.snapshot().unwrap();
        w.put("own", 1).unwrap();
        assert!(!w.wait_for_change(&cut, Some(Duration::from_millis(1))).unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| sandbox.put(1, &["other=1"]).ok());
            assert!(w.wait_for_change(&cut, None).unwrap());
            assert_eq!(w.snapshot().unwrap()[1].get("other").unwrap(), Some("1"));
        });
    }
}

#[test]
fn a_steady_commit_makes_no_system_call_and_no_allocation() {
    Sandbox::default().run("--max-restarts 0", &["actor", "steady"]).ok();
}

#[test]
fn attaching_says_what_is_wrong() {
    let sandbox = Sandbox::default();
    Outcome::of(&mut sandbox.command("first")).expect(1, &["checkpointd run"]);
    let daemon = sandbox.start_idle("-n 2");
    sandbox.put(2, &["a=1"]).expect(2, &["no rank 2", "2 workers"]);
    let w = sandbox.attach(0).unwrap();
    sandbox.put(0, &["a=1"]).expect(1, &[&format!("pid {}", std::process::id())]);
    drop(w);
    daemon.kill_worker(0);
    sandbox
        .shell("CHECKPOINTD_RANK=0 CHECKPOINTD_INCARNATION=0 ctl put a=1")
        .expect(1, &["left over"]);
    drop(daemon);
    sandbox.put(0, &["a=1"]).expect(4, &["no daemon"]);
}

#[test]
fn a_value_that_outgrows_the_caches_is_written_and_patched_exactly() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("--interval 0");
    let mut w = sandbox.attach(0).unwrap();
    let mut value = vec![0; (16 << 20) + 77];
    let mut rng = fastrand::Rng::with_seed(3);
    rng.fill(&mut value);
    w.put("large", &value[..]).unwrap();
    for _ in 0..6 {
        let before = value.clone();
        let cut = w.snapshot().unwrap();
        let offset = rng.usize(..15 << 20);
        rng.fill(&mut value[offset..][..100_003]);
        w.patch("large", offset as u64, &value[offset..][..100_003]).unwrap();
        assert!(
            cut[0].get("large").unwrap() == Some(&before[..])
                && w.get("large").unwrap().as_ref() == Some(&value)
        );
    }
}

#[test]
fn floats_come_back_from_json_to_the_last_bit() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("");
    let floats: Vec<_> = (1..1000).map(|n| f64::from(n).sqrt() * 1e-7).collect();
    let mut worker = sandbox.attach(0).unwrap();
    worker.put("floats", Json(&floats)).unwrap();
    assert_eq!(worker.get("floats").unwrap(), Some(Json(floats)));
}
