//! A replica that a release wrote must open in every later one. `tests/replica-1` is never rewritten.

use std::fs;
use std::path::Path;

use super::*;

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/replica-1");

fn state(seed: u64) -> JobValues {
    JobValues::default().set(0, "value", noise(seed, 200)).clone()
}

/// The sample has one job that was set aside, and a current one.
fn sample_bucket() -> ModelBucket {
    let bucket = ModelBucket::default();
    for folder in ["", "job-1/", "job-2/"] {
        for entry in fs::read_dir(Path::new(SAMPLE).join("objects").join(folder)).unwrap() {
            let path = entry.unwrap().path();
            if path.is_file() {
                let key = format!("{folder}{}", path.file_name().unwrap().display());
                bucket.objects().insert(key, fs::read(path).unwrap());
            }
        }
    }
    bucket
}

#[test]
fn a_replica_of_format_1_is_read_and_built_on() {
    let bucket = sample_bucket();
    assert_eq!(newest(&bucket), (1, state(2)));
    let aside = replica::archive(Arc::new(bucket.other("job-1/"))).unwrap().unwrap();
    assert_eq!(JobValues::read(&aside, 1).unwrap(), state(1));

    let mut machine = Machine::new(&bucket, 1);
    assert!(!machine.replica.inspect().unwrap().ours);
    fs::copy(Path::new(SAMPLE).join("receipt"), machine.directory.path().join("receipt")).unwrap();
    let found = machine.replica.inspect().unwrap();
    assert!(found.ours);
    assert_eq!((found.run, found.command.as_deref()), (4, Some("work")));

    machine.fetch(1).unwrap();
    machine.change("other", 3, KIB);
    assert_eq!(machine.upload().unwrap(), None);
    machine.assert_replicated();
}
