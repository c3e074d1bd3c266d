//! `--listen` and the settings that go with it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Deserialize;
use shm_registers::fabric;

use super::{Options, Settings};
use crate::remote::{self, Listening, Token};

const HOST_TIMEOUT: Duration = Duration::from_secs(10);
const SHORTEST_HOST_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, ValueEnum, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Provider {
    /// Any network
    Tcp,
    /// InfiniBand or RoCE; this has not been run on such hardware
    Verbs,
    #[value(hide = true)]
    TcpAsVerbs,
}

impl Options {
    /// `files_token` is the file's `token-file`, with its path resolved.
    pub(super) fn listening(
        &self,
        file: &Self,
        files_token: Option<PathBuf>,
    ) -> Result<Option<Listening>> {
        let (local, token_file) =
            (self.local.or(file.local), self.token_file.clone().or(files_token));
        let (timeout, provider) =
            (self.host_timeout.or(file.host_timeout), self.provider.or(file.provider));
        let Some(address) = self.listen.as_ref().or(file.listen.as_ref()) else {
            ensure!(
                local.is_none() && token_file.is_none() && timeout.is_none() && provider.is_none(),
                "--local, --token-file, --host-timeout and --provider need --listen"
            );
            return Ok(None);
        };
        let patience = timeout.map_or(HOST_TIMEOUT, |span| span.0);
        ensure!(
            patience >= SHORTEST_HOST_TIMEOUT,
            "--host-timeout is at least {SHORTEST_HOST_TIMEOUT:?}"
        );
        let token_file =
            token_file.context("--listen needs --token-file, with a secret for all hosts")?;
        Ok(Some(Listening {
            address: remote::resolve(address)?[0],
            local: local.unwrap_or(0),
            token: Token::read(&token_file)?,
            provider: match provider {
                None | Some(Provider::Tcp) => fabric::Provider::Tcp,
                Some(Provider::Verbs) => fabric::Provider::Verbs,
                Some(Provider::TcpAsVerbs) => fabric::Provider::TcpAsVerbs,
            },
            patience,
        }))
    }
}

impl Settings {
    /// Also loads libfabric, while there is only one thread.
    pub(super) fn check_listening(&self) -> Result<()> {
        let Some(Listening { local, .. }) = self.listening else { return Ok(()) };
        let workers = self.sizing.workers;
        ensure!(
            local <= workers,
            "--local is {local}, and the job has only {workers} workers: -n counts those of all hosts"
        );
        self.sizing.check_remote()?;
        Ok(fabric::load()?)
    }
}
