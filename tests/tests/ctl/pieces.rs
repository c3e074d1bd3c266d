//! Pieces, column-major arrays and bfloat16, as `ctl` shows them.

use std::fs;

use job::{ArrayType, Part, Typed};
use serde_json::json;
use tests::{Sandbox, workspace};

use crate::{assert_shows, checkpoint, commit};

/// Two ranks, resized from one. `columns` and `fortran` are `[[1, 2, 3], [4, 5, 6]]`.
fn sample() -> Sandbox {
    let sandbox = Sandbox::default();
    let sample = workspace().join("tests/samples/pieces/job");
    sandbox.shell(&format!("cp -r '{}' checkpoints", sample.display())).ok();
    sandbox
}

#[test]
fn a_piece_is_shown_with_its_place_and_joined_without_a_rank() {
    let sandbox = sample();
    assert_shows(
        &sandbox.ctl(&["snapshot"]).ok(),
        &[
            "columns piece |u1[0:2, 1:3] of [2, 3] column-major 4 B [[2, 3], [5, 6]]",
            "fortran array |u1[2, 3] column-major 6 B [[1, 2, 3], [4, 5, 6]]",
            "weight piece bfloat16[0:3] of flat [2, 2] 6 B [1.0, -2.0, 0.5]",
        ],
    );
    let piece = sandbox.ctl_json(&["get", "columns", "--rank", "1"]);
    let fields = ["type", "shape", "global_shape", "offset", "order"].map(|name| &piece[name]);
    assert_eq!(json!(fields), json!(["piece", [2, 2], [2, 3], [0, 1], "column-major"]));
    assert_eq!(sandbox.ctl_json(&["get", "columns"])["value"], json!([[1, 2, 3], [4, 5, 6]]));
    let summary = json!({"count": 4, "nan": 0, "min": -2.0, "max": 3.0, "mean": 0.625});
    assert_eq!(sandbox.ctl_json(&["get", "weight"])["summary"], summary);
    assert_shows(&sandbox.ctl(&["history", "weight"]).ok(), &["[3:4] of flat [2, 2] [3.0]"]);
}

#[test]
fn an_export_has_each_piece_and_each_whole() {
    let sandbox = sample();
    let index = sandbox.ctl_json(&["export", "out"]);
    let share = json!({
        "rank": 1, "key": "weight", "type": "piece", "size": 2, "path": "rank-1/weight.bin",
        "dtype": "bfloat16", "shape": [1], "tensor": true, "global_shape": [2, 2], "start": 3,
    });
    assert!(index["files"].as_array().unwrap().contains(&share), "{index}");
    let paths: Vec<_> = index["joined"].as_array().unwrap().iter().map(|it| &it["path"]).collect();
    assert_eq!(paths, ["joined/columns.npy", "joined/mask.npy", "joined/weight.bin"]);
    let read = |name: &str| fs::read(sandbox.path("out").join(name)).unwrap();
    assert_eq!(read("joined/columns.npy"), read("rank-0/fortran.npy"));
    let header = String::from_utf8_lossy(&read("rank-1/columns.npy")).into_owned();
    assert!(header.contains("'fortran_order': True, 'shape': (2,2,)"), "{header}");
    assert!(sandbox.ctl_json(&["export", "one", "--rank", "0"])["joined"].is_null());
}

#[test]
fn a_large_array_is_joined_and_one_with_a_gap_is_not() {
    const LEN: u64 = (17 << 20) + 1;
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 2 --interval 0");
    let bytes = Vec::from_iter(0..251).repeat(LEN as usize / 251 + 1);
    let put = |rank, key, whole: u64, start: u64, len: u64| {
        let mut piece = ArrayType::new("|u1", [whole]);
        piece.part = Part::Flat { start, len };
        let bytes = &bytes[start as usize..][..len as usize];
        commit(&sandbox, rank, |commit| _ = commit.put(key, Typed(&piece.into(), bytes)));
    };
    put(0, "large", LEN, 0, 1000);
    put(1, "large", LEN, 1000, LEN - 1000);
    put(0, "gap", 1 << 50, 0, 2);
    sandbox.ctl(&["export", "out"]).expect(0, &["not joined: key \"gap\": no piece holds"]);
    assert!(
        fs::read(sandbox.path("out/joined/large.npy")).unwrap()[128..] == bytes[..LEN as usize]
    );
    assert!(!sandbox.path("out/joined/gap.npy").exists());
    let refusal = sandbox.ctl(&["get", "gap"]);
    assert!(refusal.code > Some(0) && refusal.stderr.contains("--rank shows one"), "{refusal:?}");

    checkpoint(&sandbox);
    put(0, "gap", 1 << 50, 1, 2);
    let moved = "[0, 1] (piece |u1[0:2] of flat [1125899906842624]) → [1, 2] (piece |u1[1:3]";
    assert_shows(&sandbox.ctl(&["diff", "--key", "gap"]).ok(), &[moved]);
}
