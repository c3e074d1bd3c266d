//! A rank in the hands of `ctl exec`.

use std::net::Shutdown;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::{Arc, OnceLock};

use checkpointer::Client;
use job_core::control;
use job_core::loan::{Recall, Return};

use super::process;

/// Dropping it hangs up on the borrower, which then kills its command.
pub struct Loan(Arc<Borrower>);

struct Borrower {
    client: Client,
    /// Holds `None` if the borrower went without a word.
    returned: OnceLock<Option<Return>>,
}

impl Loan {
    /// `on_return` is called from another thread.
    pub fn watch(client: Client, on_return: impl FnOnce() + Send + 'static) -> Self {
        let borrower = Arc::new(Borrower { client, returned: OnceLock::new() });
        let loan = Self(borrower.clone());
        std::thread::spawn(move || {
            let stream = &borrower.client.0;
            let word = stream.set_read_timeout(None).and_then(|()| control::receive(stream));
            borrower.returned.get_or_init(|| word.ok());
            on_return();
        });
        loan
    }

    pub fn recall(&self) {
        let _ = control::send(&self.0.client.0, &Recall);
    }

    /// Once the rank is back: how the command ended, and whether the rank has finished.
    pub fn outcome(&self) -> Option<(String, bool)> {
        Some(match self.0.returned.get()? {
            Some(word) => (process::describe(ExitStatus::from_raw(word.status)), word.finished),
            None => ("ended".into(), false),
        })
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let _ = self.0.client.0.shutdown(Shutdown::Both);
    }
}
