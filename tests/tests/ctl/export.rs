use std::collections::BTreeSet;
use std::fs;

use job::{Array, Json, Trusted, Type};
use serde_json::{Value, json};
use tests::Sandbox;

use crate::{AWKWARD, checkpoint, commit};

#[test]
fn each_type_becomes_an_ordinary_file() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 2 --interval 0");
    commit(&sandbox, 1, |commit| {
        commit
            .put("note", "día\n")
            .put("count", u128::MAX)
            .put("loss", 0.25)
            .put("raw", &b"\xff\0"[..]);
        commit
            .put("config", Json(json!({ "a": [1] })))
            .put("grid", Array(&[1i16, 2, 3, -1], &[2, 2]));
        commit.put("torn", "ab");
    });
    // A worker that was built with an older library can commit this.
    commit(&sandbox, 1, |commit| _ = commit.put("torn", Trusted(&Type::Text, b"\xffb")));
    sandbox.put(0, &["--shared", "phase=warm"]).ok();
    checkpoint(&sandbox);
    sandbox.put(1, &["note=later"]).ok();

    let index = sandbox.ctl_json(&["export", "deep/out", "--at", "latest"]);
    let read = |name: &str| fs::read(sandbox.path("deep/out").join(name)).unwrap();
    assert_eq!(serde_json::from_slice::<Value>(&read("index.json")).unwrap(), index);
    assert_eq!(json!([index["checkpoint"], index["commits"]]), json!([1, [1, 2]]));
    let header = format!("{:<117}\n", "{'descr': '<i2', 'fortran_order': False, 'shape': (2,2,)}");
    let npy = [b"\x93NUMPY\x01\0\x76\0", header.as_bytes(), b"\x01\0\x02\0\x03\0\xff\xff"].concat();
    let files: [(&str, &[u8]); 8] = [
        ("rank-1/note.txt", "día\n".as_bytes()),
        ("rank-1/count.json", b"340282366920938463463374607431768211455\n"),
        ("rank-1/loss.json", b"0.25\n"),
        ("rank-1/raw.bin", b"\xff\0"),
        ("rank-1/config.json", b"{\"a\":[1]}\n"),
        ("rank-1/grid.npy", &npy),
        ("rank-1/torn.bin", b"\xffb"),
        ("shared/phase.txt", b"warm"),
    ];
    files.iter().for_each(|(name, contents)| assert_eq!(read(name), *contents, "{name}"));
    let filtered = sandbox.shell("ctl export live --key 'n*' >/dev/null && cat live/*/*");
    assert_eq!(filtered.ok(), "later");
}

#[test]
fn every_key_gets_a_file_of_its_own_inside_the_folder() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("");
    let long = ["é".repeat(120) + "a", "é".repeat(120) + "b", "/".repeat(200)];
    let alike = [".", "..", "-rf", "a/b", "a%2Fb", "a_b", "A_B", "a_b~2", "a_b.txt", "%", "nul\0"];
    let keys: Vec<_> =
        AWKWARD.into_iter().chain(alike).chain(long.iter().map(|key| &key[..])).collect();
    commit(&sandbox, 0, |commit| keys.iter().for_each(|key| _ = commit.put(key, key)));

    let index = sandbox.ctl_json(&["export", "a/b/out"]);
    let mut names = BTreeSet::new();
    for file in index["files"].as_array().unwrap() {
        let path = file["path"].as_str().unwrap();
        let name = path.strip_prefix("rank-0/").unwrap();
        assert!(name.chars().all(|c| c.is_alphanumeric() || "_-.%~".contains(c)), "{name:?}");
        assert!(!name.starts_with(['.', '-']) && names.insert(name.to_lowercase()), "{name:?}");
        assert_eq!(fs::read_to_string(sandbox.path("a/b/out").join(path)).unwrap(), file["key"]);
    }
    assert_eq!(names.len(), keys.len());
    assert_eq!(sandbox.shell("find a -type f").ok().lines().count(), keys.len() + 1);
}

#[test]
fn existing_files_stay_and_a_failure_leaves_nothing() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("");
    commit(&sandbox, 0, |commit| _ = commit.put("a", 1).put("b", vec![7u8; 100_000]));
    sandbox.shell("mkdir used empty && echo mine > used/index.json").ok();
    sandbox.ctl(&["export", "used"]).expect(2, &["not empty"]);
    sandbox.ctl(&["export", "used/index.json"]).expect(1, &["cannot export to"]);
    assert_eq!(sandbox.shell("cat used/*").ok(), "mine\n");

    for folder in ["empty", "new"] {
        let limited = sandbox.shell(&format!("trap '' XFSZ; ulimit -f 8; ctl export {folder}"));
        limited.expect(1, &["nothing was exported", "b.bin"]);
    }
    assert_eq!(sandbox.shell("ls -A empty && test ! -e new").ok(), "");
    sandbox.ctl(&["export", "empty"]).ok();
}
