//! Objects of many tensors, as the Python module stores them: exported, and shown.

use std::fs;

use job::{ArrayType, Commit, Part, Trusted, Type, Typed};
use safetensors::{Dtype, SafeTensors};
use serde_json::{Value, json};
use tests::Sandbox;

use crate::{assert_shows, checkpoint, commit};

fn put_nested(commit: &mut Commit, key: &str, node: Value) {
    let text = format!(r#"{{"checkpointd.nested": 1, "value": {node}}}"#);
    commit.put(key, Trusted(&Type::Json, text.as_bytes()));
}

/// A `state_dict`, from each name in it and the key that holds that tensor.
fn put_module(commit: &mut Commit, key: &str, links: &[(&str, &str)]) {
    let pairs: Vec<_> = links.iter().map(|(name, key)| json!([name, { "key": key }])).collect();
    put_nested(commit, key, json!({ "ordered": pairs }));
}

fn put_tensor(commit: &mut Commit, key: &str, dtype: &str, shape: &[u64], part: Part, data: &[u8]) {
    let mut array = ArrayType::new(dtype, shape);
    array.is_tensor = true;
    array.part = part;
    commit.put(key, Typed(&array.into(), data));
}

/// Each rank has a column of `wide`, and a share of `tied`. Every byte has the step added.
fn commit_sharded(sandbox: &Sandbox, rank: u8, step: u8) {
    let links = [("mask", "m/m"), ("embed", "m/t"), ("wide", "m/w"), ("head", "m/t")];
    let column = Part::Box { offset: vec![0, rank.into()], shape: vec![2, 1] };
    let share = Part::Flat { start: rank.into(), len: 1 };
    commit(sandbox, rank.into(), |commit| {
        put_module(commit, "model", &links);
        put_tensor(commit, "m/m", "|b1", &[1], Part::Whole, &[1 - rank]);
        put_tensor(commit, "m/w", "|u1", &[2, 2], column, &[step + rank, step + rank + 2]);
        put_tensor(commit, "m/t", "bfloat16", &[2], share, &[step + rank; 2]);
        put_nested(
            commit,
            "optimizer",
            json!({ "dict": [["state", [{ "key": "m/t" }]], ["lr", 1]] }),
        );
        commit.step(step.into());
    });
}

fn export(sandbox: &Sandbox, words: &str) -> tests::Outcome {
    sandbox.shell(&format!("ctl export --format safetensors {words}"))
}

#[test]
fn a_model_is_exported_from_the_line_with_its_pieces_joined() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 2 --interval 0");
    commit_sharded(&sandbox, 0, 10);
    commit_sharded(&sandbox, 1, 10);
    commit_sharded(&sandbox, 0, 20);
    fs::create_dir(sandbox.path("out")).unwrap();
    fs::write(sandbox.path("out/config.json"), "{}").unwrap();

    let report: Value = serde_json::from_str(&export(&sandbox, "out --json").ok()).unwrap();
    assert_eq!(json!([report["key"], report["step"], report["tensors"]]), json!(["model", 10, 4]));
    let bytes = fs::read(sandbox.path("out/model.safetensors")).unwrap();
    let file = SafeTensors::deserialize(&bytes).unwrap();
    let expected: [(&str, Dtype, &[usize], &[u8]); 4] = [
        ("mask", Dtype::BOOL, &[1], &[1]),
        ("wide", Dtype::U8, &[2, 2], &[10, 11, 12, 13]),
        ("embed", Dtype::BF16, &[2], &[10, 10, 11, 11]),
        ("head", Dtype::BF16, &[2], &[10, 10, 11, 11]),
    ];
    for (name, dtype, shape, data) in expected {
        let tensor = file.tensor(name).unwrap();
        assert_eq!((tensor.dtype(), tensor.shape(), tensor.data()), (dtype, shape, data), "{name}");
    }
    let (header_len, header) = SafeTensors::read_metadata(&bytes).unwrap();
    assert_eq!(header.metadata().as_ref().unwrap()["format"], "pt");
    assert_eq!((header_len % 8, header.info("embed").unwrap().data_offsets.0), (0, 0));

    export(&sandbox, "out").expect(2, &["exists"]);
    export(&sandbox, "mixed --at live").expect(2, &["different steps"]);
    assert!(!sandbox.path("mixed").exists());

    let deep = export(&sandbox, "deep.safetensors --key optimizer 2>&1").ok();
    assert_shows(&deep, &["1 value left out, as no tensor: lr", "optimizer (1 tensor, 4 B)"]);
    let bytes = fs::read(sandbox.path("deep.safetensors")).unwrap();
    assert_eq!(SafeTensors::deserialize(&bytes).unwrap().names(), ["state.0"]);
}

#[test]
fn an_export_of_no_one_whole_object_is_refused() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 2 --interval 0");
    export(&sandbox, "out").expect(3, &["no object with tensors"]);
    for rank in 0..2 {
        commit(&sandbox, rank.into(), |commit| {
            for (key, dtype, byte) in [("own", "|u1", rank), ("same", "|u1", 7), ("text", "|S1", 7)]
            {
                let tensor = format!("{key}/w");
                put_module(commit, key, &[("w", &tensor)]);
                put_tensor(commit, &tensor, dtype, &[1], Part::Whole, &[byte]);
            }
            put_module(commit, "gap", &[("w", "gap/w")]);
            let share = Part::Flat { start: rank.into(), len: 1 };
            put_tensor(commit, "gap/w", "|u1", &[3], share, &[0]);
            put_module(commit, "torn", &[("w", "torn/w")]);
        });
    }
    export(&sandbox, "out").expect(2, &["choose one of gap, own, same, text, torn with --key"]);
    export(&sandbox, "out -k model").expect(3, &["choose one of gap, own"]);
    export(&sandbox, "out -k own").expect(2, &["choose one with --rank"]);
    export(&sandbox, "out -k text").expect(2, &["safetensors cannot hold \"w\""]);
    export(&sandbox, "out -k gap").expect(1, &["no piece holds the element [2]"]);
    export(&sandbox, "out -k torn").expect(3, &["\"torn/w\" was deleted"]);
    assert!(!sandbox.path("out").exists());

    for (flags, byte) in [("-k same", 7), ("-k own --rank 1", 1)] {
        export(&sandbox, &format!("{byte}.safetensors {flags}")).ok();
        let bytes = fs::read(sandbox.path(format!("{byte}.safetensors"))).unwrap();
        assert_eq!(SafeTensors::deserialize(&bytes).unwrap().tensor("w").unwrap().data(), [byte]);
    }
}

/// Tensors of two elements of bfloat16: 1, and `other`.
fn commit_layers(sandbox: &Sandbox, count: usize, other: f32) {
    let keys: Vec<_> = (0..count).map(|layer| format!("model/{layer}.weight")).collect();
    let links: Vec<_> = keys.iter().map(|key| (&key["model/".len()..], &key[..])).collect();
    let data = [&1f32.to_le_bytes()[2..], &other.to_le_bytes()[2..]].concat();
    commit(sandbox, 0, |commit| {
        put_module(commit, "model", &links);
        for key in &keys {
            put_tensor(commit, key, "bfloat16", &[2], Part::Whole, &data);
        }
        commit.put("loss", f64::from(other));
    });
}

#[test]
fn a_thousand_tensors_take_one_row() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("--interval 0");
    let output = |words: &str| sandbox.shell(&format!("ctl {words}")).ok();
    commit_layers(&sandbox, 50, 2.0);
    assert_shows(&output("snapshot"), &["model/49.weight"]);
    commit_layers(&sandbox, 1000, 2.0);
    checkpoint(&sandbox);
    commit_layers(&sandbox, 1000, -4.0);
    commit(&sandbox, 0, |commit| {
        put_tensor(commit, "model/7.weight", "<f4", &[1], Part::Whole, &f32::NAN.to_le_bytes());
    });

    let snapshot = output("snapshot");
    let summary = "model/* 1000 arrays <f4, bfloat16 3.9 KiB 1 NaN, min -4.0, max 1.0, mean -1.5";
    assert_shows(&snapshot, &[summary, "loss float 8 B -4.0", "{0.weight: *, 1.weight: *,"]);
    let diff = output("diff");
    let changes =
        ["~ 0 model/* 999 arrays changed, by at most 6.0", "2.0 → -4.0", "model/7.weight"];
    assert_shows(&diff, &changes);
    let history = output("history model --live");
    assert_shows(&history, &["1000 arrays bfloat16 min 1.0, max 2.0, mean 1.5", "1 NaN, min -4.0"]);
    for text in [snapshot, diff, history] {
        assert!(text.lines().count() < 10, "{text}");
    }

    for words in ["snapshot --key 'model/*'", "snapshot --full", "diff --key 'model/*'"] {
        assert!(output(words).lines().count() > 1000, "{words}");
    }
    let json = sandbox.ctl_json(&["snapshot"]);
    assert_eq!(json["workers"][0]["values"].as_object().unwrap().len(), 1002);
}
