//! Any bytes as `job.toml`, alone or after a setting that makes it valid.

#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../../checkpointd/src/settings/mod.rs"]
mod settings;

use clap::Parser;

/// Stands in for the daemon's, which would look names up on the network.
mod metrics {
    pub const DEFAULT_PORT: &str = "9464";

    #[derive(Clone, Copy, Debug)]
    pub struct Address;

    impl std::str::FromStr for Address {
        type Err = String;

        fn from_str(_: &str) -> Result<Self, String> {
            Ok(Self)
        }
    }
}

/// Stands in for the daemon's, which would make a client.
mod replica {
    #[derive(Debug)]
    pub struct Target;

    impl Target {
        pub fn new(_: &str, _: Option<crate::settings::Span>) -> anyhow::Result<Self> {
            Ok(Self)
        }
    }
}

/// Stands in for the daemon's, which would look names up, and then load libfabric.
#[allow(dead_code)]
mod remote {
    use std::net::SocketAddr;

    #[derive(Debug)]
    pub struct Token;

    impl Token {
        pub fn read(_: &std::path::Path) -> anyhow::Result<Self> {
            Ok(Self)
        }
    }

    #[derive(Debug)]
    pub struct Listening {
        pub address: SocketAddr,
        pub local: usize,
        pub token: Token,
        pub provider: shm_registers::fabric::Provider,
        pub patience: std::time::Duration,
    }

    pub fn resolve(_: &str) -> anyhow::Result<Vec<SocketAddr>> {
        anyhow::bail!("no network")
    }
}

#[derive(Parser)]
struct Run {
    #[command(flatten)]
    options: settings::Options,
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let folder = fuzz::scratch();
    let path = folder.path().join("job.toml");
    for start in [&b""[..], b"command = ['true']\n"] {
        std::fs::write(&path, [start, bytes].concat()).unwrap();
        let run = Run::parse_from(["run", "--config", path.to_str().unwrap()]);
        let _ = run.options.resolve().map_err(|error| format!("{error:#}"));
    }
});
