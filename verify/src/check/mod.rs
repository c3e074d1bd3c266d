//! Decides whether a history of a snapshot object is linearizable, and if not, shows why.
//!
//! A killed scan says nothing. A killed update that no scan saw is taken never to have happened,
//! and one that a scan saw must have taken effect by its [deadline](Operation::deadline).

mod report;
mod search;

use std::collections::HashMap;

pub use report::Violation;

use crate::history::{Call, Operation};

/// Checks a history, given in any order.
pub fn check(history: &[Operation]) -> Result<(), Violation> {
    let is_killed_scan = |op: &Operation| op.end.is_none() && matches!(op.call, Call::Scan { .. });
    let mut operations: Vec<_> = history.iter().filter(|op| !is_killed_scan(op)).collect();
    operations.sort_by_key(|op| op.start);
    let components: Vec<_> = (0..check_values(&operations)?).collect();
    if search::is_linearizable(&operations, &components) {
        return Ok(());
    }
    // Leaving out an operation or a component only removes constraints. So whatever part still
    // fails is a violation in its own right.
    let operations = shrink(operations, |fewer| !search::is_linearizable(fewer, &components));
    let components = shrink(components, |fewer| !search::is_linearizable(&operations, fewer));
    let operations = shrink(operations, |fewer| !search::is_linearizable(fewer, &components));
    Err(Violation::no_order(&operations, components))
}

/// Checks that each value has one source. Returns the number of components that scans show.
fn check_values(operations: &[&Operation]) -> Result<usize, Violation> {
    let mut written = HashMap::new();
    let mut width = None;
    for &op in operations {
        if op.deadline() < op.start {
            return Err(Violation::new("this operation ends before it starts", op));
        }
        let Call::Update { component, value } = op.call else { continue };
        let earlier = written.insert(value, component);
        if value == 0 || earlier.is_some() {
            return Err(Violation::new("this update's value is not unique and positive", op));
        }
    }
    for &op in operations {
        let Call::Scan { view } = &op.call else { continue };
        let first_width = *width.get_or_insert(view.len());
        if view.len() != first_width {
            return Err(Violation::new("this view's length differs from an earlier one's", op));
        }
        let unwritten = |&at: &usize| view[at] != 0 && written.get(&view[at]) != Some(&at);
        if let Some(component) = (0..view.len()).find(unwritten) {
            let why = format!("no update wrote what this scan saw in component {component}");
            return Err(Violation::new(&why, op));
        }
    }
    Ok(width.unwrap_or(0))
}

/// Drops ever smaller runs of items, as long as what is left still `fails`.
fn shrink<T: Copy>(mut items: Vec<T>, fails: impl Fn(&[T]) -> bool) -> Vec<T> {
    let mut run = items.len();
    while run > 1 {
        run = run.div_ceil(2);
        let mut at = 0;
        while at < items.len() {
            let fewer = [&items[..at], &items[items.len().min(at + run)..]].concat();
            if fails(&fewer) {
                items = fewer;
            } else {
                at += run;
            }
        }
    }
    items
}
