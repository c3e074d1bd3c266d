//! Any bytes as `job.toml`, alone or after a setting that makes it valid.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let folder = fuzz::scratch();
    let path = folder.path().join("job.toml");
    for start in [&b""[..], b"command = ['true']\n"] {
        std::fs::write(&path, [start, bytes].concat()).unwrap();
        let _ =
            checkpointd::fuzzing::configure_offline(&path).map_err(|error| format!("{error:#}"));
    }
});
