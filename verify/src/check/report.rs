//! A violation, as a few operations on a time line.

use std::fmt;

use crate::history::{Call, Operation};
use crate::value::TORN;

/// A part of a history that is wrong in itself, and from which nothing can be left out.
#[derive(Clone, Debug)]
pub struct Violation {
    why: String,
    operations: Vec<Operation>,
    /// The components that matter, or `None` for all.
    components: Option<Vec<usize>>,
}

impl Violation {
    pub(super) fn new(why: &str, operation: &Operation) -> Self {
        Self { why: why.into(), operations: vec![operation.clone()], components: None }
    }

    pub(super) fn no_order(operations: &[&Operation], components: Vec<usize>) -> Self {
        Self {
            why: "no order of these operations respects time and explains every scan".into(),
            operations: operations.iter().copied().cloned().collect(),
            components: Some(components),
        }
    }

    /// The operations, by start.
    pub fn operations(&self) -> &[Operation] {
        &self.operations
    }

    fn describe(&self, op: &Operation) -> String {
        let mut text = match &op.call {
            Call::Update { component, value } => format!("update [{component}] = {value}"),
            Call::Scan { view } => {
                let seen = view.iter().enumerate().filter(|&(at, &value)| self.matters(at, value));
                let seen = seen.map(|(component, &value)| match value {
                    TORN => format!("[{component}] = torn bytes"),
                    _ => format!("[{component}] = {value}"),
                });
                format!("scan saw {}", seen.collect::<Vec<_>>().join(", "))
            }
        };
        match (op.end, op.recovered) {
            (None, Some(_)) => text += " (killed; shown until its successor had recovered)",
            (None, None) => text += " (killed)",
            _ => {}
        }
        text
    }

    fn matters(&self, component: usize, value: u64) -> bool {
        let update = Call::Update { component, value };
        let explained = value == 0 || self.operations.iter().any(|op| op.call == update);
        self.components.as_ref().is_none_or(|shown| shown.contains(&component) && explained)
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "not linearizable: {}", self.why)?;
        let mut times: Vec<_> =
            self.operations.iter().flat_map(|op| [op.start, op.deadline()]).collect();
        times.sort_unstable();
        times.dedup();
        let column = |time| 2 * times.partition_point(|&earlier| earlier < time);
        for op in &self.operations {
            let from = column(op.start);
            let to = column(op.deadline());
            let mark = |at| match at {
                _ if at == to && op.deadline() == u64::MAX => '>',
                _ if at == from || at == to => '|',
                _ if (from..to).contains(&at) => '-',
                _ => ' ',
            };
            let bar: String = (0..2 * times.len()).map(mark).collect();
            write!(f, "\n  process {:<3} {bar} {}", op.process, self.describe(op))?;
        }
        Ok(())
    }
}

impl std::error::Error for Violation {}
