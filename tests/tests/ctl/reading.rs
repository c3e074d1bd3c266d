//! `snapshot`, `diff` and `history`.

use job::{Array, Type, Typed};
use serde_json::{Value, json};
use tests::Sandbox;

use crate::{assert_shows, checkpoint, commit, damage_checkpoint, with_steps};

#[test]
fn snapshot_filters_by_rank_and_key() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 3");
    for rank in 0..3 {
        sandbox.put(rank, &["step=1", "loss.a=2", "loss.b=3"]).ok();
    }
    sandbox.put(0, &["--shared", "phase=warm"]).ok();
    let selected = |flags: &[&str]| {
        let cut = sandbox.ctl_json(&[&["snapshot"], flags].concat());
        let keys = |values: &Value| {
            values.as_object().unwrap().keys().cloned().collect::<Vec<_>>().join(",")
        };
        let worker = |worker: &Value| format!("{}:{} ", worker["rank"], keys(&worker["values"]));
        cut["workers"].as_array().unwrap().iter().map(worker).collect::<String>()
            + &keys(&cut["shared"])
    };
    assert_eq!(selected(&["--rank", "2,0", "--key", "loss.*"]), "0:loss.a,loss.b 2:loss.a,loss.b ");
    assert_eq!(selected(&["--key", "ste?", "--key", "phase"]), "0:step 1:step 2:step phase");
    assert_eq!(selected(&["--shared"]), "phase");
    assert_eq!(selected(&["--shared", "--rank", "1"]), "1:loss.a,loss.b,step phase");
    assert_eq!(sandbox.ctl(&["snapshot", "--key", "loss"]).ok(), "Live cut: no key matches\n");
    sandbox.ctl(&["snapshot", "--rank", "3"]).expect(2, &["no rank 3"]);
}

#[test]
fn snapshot_summarises_arrays() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("");
    let mut grid: Vec<f64> = (0..1000).map(f64::from).collect();
    grid[0] = f64::NAN;
    let array = |dtype: &str| Type::Array { dtype: dtype.into(), shape: vec![2] };
    commit(&sandbox, 0, |commit| {
        commit.put("grid", Array(&grid, &[10, 100])).put("empty", [0f32; 0]);
        commit.put("exact", [u64::MAX, u64::MAX - 1]).put("huge", [f64::MAX; 3]);
        commit.put("half", Typed(&array("<f2"), &[0x00, 0x3e, 0x00, 0xc0]));
        commit.put("swapped", Typed(&array(">i2"), &[0xff, 0xfe, 0x01, 0x00]));
    });
    for at in ["live".into(), checkpoint(&sandbox).to_string()] {
        let values = sandbox.ctl_json(&["snapshot", "--at", &at])["workers"][0]["values"].take();
        let summary = json!({ "count": 1000, "nan": 1, "min": 1.0, "max": 999.0, "mean": 500.0 });
        let described = json!({ "type": "array", "size": 8000, "dtype": "<f8", "shape": [10, 100], "summary": summary });
        assert_eq!(values["grid"], described);
        assert_eq!(values["empty"]["summary"]["mean"], Value::Null);
        assert_eq!(values["exact"]["summary"]["min"], u64::MAX - 1);
        assert!(values["huge"]["summary"]["mean"].as_f64().unwrap() > 1e308);
        assert_eq!(values["half"]["value"], json!([1.5, -2.0]));
        assert_eq!(values["swapped"]["value"], json!([-2, 256]));
    }
    assert_shows(
        &sandbox.ctl(&["snapshot"]).ok(),
        &["1 NaN, min 1.0, max 999.0, mean 500.0", "[-2, 256]"],
    );
    let full = sandbox.ctl_json(&["snapshot", "--full"]);
    assert_eq!(full["workers"][0]["values"]["grid"]["value"][9][99], 999.0);
}

#[test]
fn diff_finds_every_kind_of_change_in_either_direction() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 2 --interval 0");
    commit(&sandbox, 0, |commit| {
        commit.put("same", f64::NAN).put("step", 1).put("old", "x").put("retyped", 5);
        commit.put("grid", [1.0, 2.0, 3.0]).put("blob", vec![0u8; 5000]);
    });
    checkpoint(&sandbox);
    assert_shows(&sandbox.ctl(&["diff", "--exit-code"]).ok(), &["no difference in 6 values"]);
    commit(&sandbox, 0, |commit| {
        commit.put("same", f64::NAN).put("step", 2).delete("old").put("retyped", "5");
        commit.put("grid", [1.0, 2.5, 1.0]).patch("blob", 4990, &[1, 2]);
    });
    sandbox.put(1, &["--shared", "new=y"]).ok();
    assert_shows(
        &sandbox.ctl(&["diff", "1", "live"]).ok(),
        &[
            "From checkpoint 1 to the live job: 4 changed, 1 added, 1 removed, 1 the same",
            "~ 0 blob 2 of 5000 bytes changed, first at 4990",
            "~ 0 grid 2 of 3 elements changed, first at 1, by at most 2.0",
            "- 0 old x",
            "~ 0 retyped 5 (integer) → 5 (text)",
            "~ 0 step 1 → 2",
            "+ shared new y",
        ],
    );
    let new = json!({ "type": "text", "size": 1, "value": "y" });
    let change = json!({ "rank": null, "key": "new", "change": "removed", "before": new, "after": null, "difference": null });
    let expected = json!({ "from": null, "to": 1, "unchanged": 0, "changes": [change] });
    assert_eq!(sandbox.ctl_json(&["diff", "live", "1", "--shared"]), expected);

    checkpoint(&sandbox);
    sandbox.ctl(&["diff", "1", "2", "--exit-code"]).expect(5, &[]);
    sandbox.ctl(&["diff", "1", "2", "--exit-code", "--key", "same"]).ok();
    sandbox.ctl(&["diff", "1", "9"]).expect(3, &["checkpoint 9 is gone"]);
    sandbox.ctl(&["diff", "yesterday"]).expect(2, &["ctl list"]);
}

#[test]
fn history_follows_a_key_and_steps_over_damage() {
    let sandbox = Sandbox::default();
    let _daemon = with_steps(&sandbox, "-n 2", &[10, -20, 30]);
    commit(&sandbox, 1, |commit| _ = commit.put("step", 40));
    let entries = sandbox.ctl_json(&["history", "step", "--live"])["history"].take();
    let brief = |entry: &Value| json!([entry["checkpoint"], entry["rank"], entry["value"]]);
    let brief: Value = entries.as_array().unwrap().iter().map(brief).collect();
    assert_eq!(brief, json!([[1, 0, 10], [2, 0, -20], [3, 0, 30], [null, 0, 30], [null, 1, 40]]));

    let csv = sandbox.ctl(&["history", "step", "--csv"]).ok();
    let time = &entries[1]["time"];
    assert!(csv.starts_with("checkpoint,time,label,rank,commit,type,size,value\n"));
    assert_eq!(
        csv.lines().nth(2).unwrap(),
        format!("2,{},,0,2,integer,8,-20", time.as_str().unwrap())
    );
    sandbox.ctl(&["history", "step", "--rank", "1"]).expect(3, &["no retained checkpoint has"]);

    damage_checkpoint(&sandbox, 2);
    let rest = sandbox.ctl(&["history", "step"]).expect(5, &["checkpoint 2 is left out"]).stdout;
    assert_shows(&rest, &["1 integer 10", "3 integer 30"]);
}
