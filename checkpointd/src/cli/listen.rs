//! `--listen` and the settings that go with it.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use job_core::Sizing;
use shm_registers::fabric::{self, Provider};

use super::options::{ProviderOption, RunOptions};
use crate::cluster::{self, Listening, Token};

const HOST_TIMEOUT: Duration = Duration::from_secs(10);
const SHORTEST_HOST_TIMEOUT: Duration = Duration::from_millis(500);

pub fn configure(options: &RunOptions) -> Result<Option<Listening>> {
    let RunOptions { listen, local, token_file, host_timeout, provider, .. } = options;
    let Some(address) = listen else {
        ensure!(
            local.is_none() && token_file.is_none() && host_timeout.is_none() && provider.is_none(),
            "--local, --token-file, --host-timeout and --provider need --listen"
        );
        return Ok(None);
    };
    let patience = host_timeout.map_or(HOST_TIMEOUT, |span| span.0);
    ensure!(
        patience >= SHORTEST_HOST_TIMEOUT,
        "--host-timeout is at least {SHORTEST_HOST_TIMEOUT:?}"
    );
    let token_file =
        token_file.as_ref().context("--listen needs --token-file, with a secret for all hosts")?;
    Ok(Some(Listening {
        address: cluster::resolve(address)?[0],
        local: local.unwrap_or(0),
        token: Token::read(token_file)?,
        provider: match provider {
            None | Some(ProviderOption::Tcp) => Provider::Tcp,
            Some(ProviderOption::Verbs) => Provider::Verbs,
            Some(ProviderOption::TcpAsVerbs) => Provider::TcpAsVerbs,
        },
        patience,
    }))
}

/// Also loads libfabric, while there is only one thread.
pub fn check(listening: &Listening, sizing: &Sizing) -> Result<()> {
    let local = listening.local;
    let workers = sizing.workers;
    ensure!(
        local <= workers,
        "--local is {local}, and the job has only {workers} workers: -n counts those of all hosts"
    );
    sizing.check_remote()?;
    Ok(fabric::load()?)
}
