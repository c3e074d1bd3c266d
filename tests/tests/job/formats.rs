//! What each release stored must open in every later one. The samples are never regenerated.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::sync::Arc;

use job::{ArrayType, Cut, Json};
use job_core::{JobSegment, Reader, Role};
use shm_registers::Place;
use tests::{Sandbox, workspace};

fn has_the_samples_values(cut: &Cut) {
    let state = &cut[0];
    assert_eq!((state.commit(), cut[1].commit(), state.items().unwrap().len()), (2, 1, 7));
    assert_eq!(state.get("bytes").unwrap(), Some(&[7u8; 300][..]));
    assert_eq!(state.get("text").unwrap(), Some("naïve"));
    assert_eq!(state.get("integer").unwrap(), Some(-3));
    assert_eq!(state.get("wide").unwrap(), Some(u128::MAX));
    assert_eq!(state.get("float").unwrap(), Some(0.5));
    assert_eq!(state.get("json").unwrap(), Some(Json([Some(1), None])));
    assert_eq!(state.get("array").unwrap(), Some(vec![1f32, 2.0, 3.0, 4.0, 5.0, 6.0]));
    assert_eq!(cut.shared().get("phase").unwrap(), Some("cooling"));
}

#[test]
fn a_directory_of_format_1_is_read_and_resumed() {
    let sandbox = Sandbox::default();
    let sample = workspace().join("tests/samples/format-1/job");
    sandbox.shell(&format!("cp -r '{}' checkpoints", sample.display())).ok();
    sandbox.ctl(&["verify"]).ok();
    has_the_samples_values(&sandbox.job().snapshot().unwrap());
    let daemon = sandbox.start_idle("-n 2");
    has_the_samples_values(&sandbox.job().snapshot().unwrap());
    let status = daemon.status();
    assert_eq!((status.run, status.workers[1].state), (2, job_core::WorkerState::Finished));
}

/// The sample is the file's length, and then its bytes that are not zero: an offset and hex a line.
#[test]
fn a_segment_of_format_1_is_read() {
    if nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE) != Ok(Some(4096)) {
        return assert!(tests::skipped("a_segment_of_format_1_is_read", "pages of 4 KiB"));
    }
    let sample =
        fs::read_to_string(workspace().join("tests/samples/format-1/segment.txt")).unwrap();
    let sandbox = Sandbox::default();
    let mut lines = sample.lines();
    let file = File::create(sandbox.path("segment")).unwrap();
    let place = Place::File(sandbox.path("segment"));
    file.set_permissions(PermissionsExt::from_mode(0o600)).unwrap();
    file.set_len(lines.next().unwrap().parse().unwrap()).unwrap();
    for (at, hex) in lines.map(|line| line.split_once(' ').unwrap()) {
        let bytes =
            (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        file.write_all_at(&bytes.collect::<Vec<_>>(), at.parse().unwrap()).unwrap();
    }
    place.restore_leases();
    let segment = Arc::new(JobSegment::open(&place).unwrap());
    has_the_samples_values(&job::internal::cut_of(Reader::new(segment, Role::Tool).cut().unwrap()));
}

#[test]
fn pieces_and_a_resized_job_are_read_and_resumed() {
    let sandbox = Sandbox::default();
    let sample = workspace().join("tests/samples/pieces/job");
    sandbox.shell(&format!("cp -r '{}' checkpoints", sample.display())).ok();
    let _daemon = sandbox.start_idle("-n 2");
    let mut w = sandbox.attach(0).unwrap();
    assert_eq!(w.previous().unwrap().unwrap()[0].get("seed").unwrap(), Some(7));
    let arrays = w.arrays();
    let expected: [(&str, ArrayType, &[u8]); 4] = [
        ("fortran", ArrayType::new("|u1", [2, 3]), &[1, 2, 3, 4, 5, 6]),
        ("columns", ArrayType::new("|u1", [2, 3]), &[1, 2, 3, 4, 5, 6]),
        ("weight", ArrayType::new("bfloat16", [2, 2]), b"\x80\x3f\0\xc0\0\x3f\x40\x40"),
        ("mask", ArrayType::new("|u1", [3]), &[1, 0, 1]),
    ];
    for (key, whole, expected) in expected {
        let mut bytes = vec![0; expected.len()];
        assert!(arrays.read(key, &whole, &mut bytes).unwrap());
        assert_eq!(bytes, expected, "{key}");
    }
    assert!(arrays.whole_type("weight").unwrap().unwrap().is_tensor);
}
