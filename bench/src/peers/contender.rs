//! What every contender offers.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::report::nanos;
use crate::rig;

pub const KEY: &str = "state";

pub trait Writer {
    fn commit(&mut self, value: &[u8]) -> Result<()>;

    /// What a scanner in another process opens.
    fn path(&self) -> &Path;

    /// Here, so that the loop is compiled for each contender.
    fn mean_commit(&mut self, value: &[u8]) -> Result<f64> {
        rig::mean_time(
            #[inline(always)]
            || self.commit(black_box(value)),
        )
    }

    /// Times commits one by one, each with the cost of reading the clock.
    fn single_commits(&mut self, value: &[u8], times: &mut Vec<f64>) -> Result<()> {
        let began = Instant::now();
        let mut before = began;
        while before - began < Duration::from_millis(10) {
            self.commit(black_box(value))?;
            let after = Instant::now();
            times.push(nanos(after - before));
            before = after;
        }
        Ok(())
    }
}

/// Copies the value into the buffer, and says whether that copy is whole.
pub type Scanner = Box<dyn FnMut(&mut [u8]) -> Result<bool>>;
