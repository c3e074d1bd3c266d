//! Files that a release wrote must open in every later one. `tests/format-1` is never rewritten.

use std::fs;
use std::path::Path;

use store::{Archive, Store};

use crate::state::{JobValues, KIB, keep, noise, sound_ids};

/// The first was written compressed and with a label, the second with neither.
fn states() -> [JobValues; 2] {
    let mut state = JobValues::default();
    state.set(0, "empty", vec![]).set(0, "inline", noise(1, 128)).set(0, "plain", noise(2, 129));
    state.set(1, "two chunks", b"0123456789".repeat(7 * KIB));
    [state.clone(), state.set(0, "plain", noise(3, 200)).clone()]
}

#[test]
fn format_1_opens_and_can_be_built_on() {
    let folder = tempfile::tempdir().unwrap();
    for file in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1"))
        .unwrap()
        .map(Result::unwrap)
    {
        fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    let mut store = Store::open(folder.path(), keep(1)).unwrap();
    let archive = Archive::open(folder.path()).unwrap();
    for ((id, label), state) in [(1, Some("sample")), (2, None)].into_iter().zip(states()) {
        let summary = archive.summary(id).unwrap();
        let draft = state.draft(label);
        assert_eq!((summary.job, summary.label), (draft.job, draft.label));
        assert_eq!(summary.workers, [draft.workers[0].0, draft.workers[1].0]);
        assert_eq!(JobValues::restore(&mut store, &archive, id).unwrap(), state);
    }
    states()[1].save(&mut store);
    assert_eq!(sound_ids(&archive), [1, 3]);
}
