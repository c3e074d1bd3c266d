//! The search for a linearization.
//!
//! It places operations one by one, as Wing and Gong do, and remembers the states that it has been
//! in. Because values are unique, it seldom has to guess. Call an update and the scans that saw it
//! a *cluster*: the clusters of one component follow each other without overlap. So
//! - an update has to wait until the scans of its component's current value are placed;
//! - a scan whose view is current can be placed at once, and so can an update that nobody saw;
//! - a cluster must precede another if any of its operations precedes any of the other's.
//!
//! With one writer a component that leaves no choice at all, and the search is linear.

use std::collections::{HashMap, HashSet};

use crate::history::{Call, Operation};

/// Whether `operations`, sorted by start, are linearizable as far as `components` go. A value whose
/// update is not among them is not looked at.
pub(super) fn is_linearizable(operations: &[&Operation], components: &[usize]) -> bool {
    let search = Search::new(operations, components);
    let initial = Placement { next: 0, open: Vec::new(), current: (0..components.len()).collect() };
    let mut stack = vec![initial];
    let mut visited = HashSet::new();
    while let Some(mut placement) = stack.pop() {
        let choices = search.advance(&mut placement);
        if placement.open.is_empty() {
            return true;
        }
        // What is placed also determines every current value that still matters.
        if choices.is_empty() {
            continue;
        }
        let is_new = visited.insert((placement.next, placement.open.clone()));
        if is_new {
            for position in choices {
                stack.push(placement.clone());
                search.place(stack.last_mut().expect("just pushed"), position);
            }
        }
    }
    false
}

struct Node {
    start: u64,
    end: u64,
    effect: Effect,
}

enum Effect {
    Writes(usize),
    Reads(Vec<usize>),
}

struct Cluster {
    component: usize,
    span: Span,
    last_reader: Option<usize>,
}

/// The earliest end and the latest start in a cluster. Of several clusters, the least of each.
#[derive(Clone, Copy)]
struct Span {
    first_end: u64,
    last_start: u64,
}

impl Span {
    const NONE: Self = Self { first_end: u64::MAX, last_start: u64::MAX };

    fn least(self, other: Self) -> Self {
        Self {
            first_end: self.first_end.min(other.first_end),
            last_start: self.last_start.min(other.last_start),
        }
    }
}

/// Every node before `next` is placed, except the `open` ones. Any of those may come next.
#[derive(Clone)]
struct Placement {
    next: usize,
    open: Vec<usize>,
    /// Each component's cluster.
    current: Vec<usize>,
}

struct Search {
    nodes: Vec<Node>,
    /// The initial values come first.
    clusters: Vec<Cluster>,
    /// For each component, its updates' nodes, each with the least span from there on.
    upcoming: Vec<Vec<(usize, Span)>>,
}

impl Search {
    fn new(operations: &[&Operation], components: &[usize]) -> Self {
        let cluster = |component, span| Cluster { component, span, last_reader: None };
        let mut clusters: Vec<_> = (0..components.len()).map(|c| cluster(c, Span::NONE)).collect();
        let mut cluster_of = HashMap::new();
        for op in operations {
            if let Call::Update { component, value } = op.call
                && let Ok(component) = components.binary_search(&component)
            {
                cluster_of.insert(value, clusters.len());
                let span = Span { first_end: op.deadline(), last_start: op.start };
                clusters.push(cluster(component, span));
            }
        }
        let read_by = |view: &[u64]| -> Vec<usize> {
            let cluster = |(initial, &component): (usize, &usize)| match view[component] {
                0 => Some(initial),
                value => cluster_of.get(&value).copied(),
            };
            components.iter().enumerate().filter_map(cluster).collect()
        };
        let effects: Vec<_> = (operations.iter())
            .map(|op| match &op.call {
                Call::Update { value, .. } => cluster_of.get(value).copied().map(Effect::Writes),
                Call::Scan { view } => Some(Effect::Reads(read_by(view))),
            })
            .collect();
        let mut seen = vec![false; clusters.len()];
        for effect in &effects {
            if let Some(Effect::Reads(read)) = effect {
                for &cluster in read {
                    seen[cluster] = true;
                }
            }
        }
        let nodes = operations.iter().zip(effects).filter_map(|(op, effect)| match effect? {
            Effect::Writes(cluster) if op.end.is_none() && !seen[cluster] => None,
            effect => Some(Node { start: op.start, end: op.deadline(), effect }),
        });
        let upcoming = vec![Vec::new(); components.len()];
        Self { nodes: nodes.collect(), clusters, upcoming }.with_spans()
    }

    fn with_spans(mut self) -> Self {
        for (index, node) in self.nodes.iter().enumerate() {
            let Effect::Reads(read) = &node.effect else { continue };
            for &cluster in read {
                let Cluster { span, last_reader, .. } = &mut self.clusters[cluster];
                span.first_end = span.first_end.min(node.end);
                span.last_start = span.last_start.max(node.start);
                *last_reader = Some(index);
            }
        }
        for (index, node) in self.nodes.iter().enumerate().rev() {
            if let Effect::Writes(cluster) = node.effect {
                let Cluster { component, span, .. } = self.clusters[cluster];
                let later = self.upcoming[component].last().map_or(Span::NONE, |later| later.1);
                self.upcoming[component].push((index, span.least(later)));
            }
        }
        for updates in &mut self.upcoming {
            updates.reverse();
        }
        self
    }

    /// Places everything that needs no guess. Returns the positions in `open` of the updates that
    /// might come next, the most urgent last.
    fn advance(&self, placement: &mut Placement) -> Vec<usize> {
        let mut choices = Vec::new();
        'placed: loop {
            self.open_more(placement);
            choices.clear();
            for (position, &node) in placement.open.iter().enumerate() {
                let certain = match self.nodes[node].effect {
                    Effect::Reads(ref read) => {
                        read.iter().all(|&it| self.is_current(placement, it))
                    }
                    Effect::Writes(cluster) => {
                        let Cluster { component, span, last_reader } = self.clusters[cluster];
                        if self.is_awaited(placement, placement.current[component]) {
                            continue;
                        }
                        let rivals = self.rivals(placement, cluster);
                        if rivals.first_end >= span.last_start {
                            choices.push((span.first_end, position));
                        }
                        last_reader.is_none() || span.first_end < rivals.last_start
                    }
                };
                if certain {
                    self.place(placement, position);
                    continue 'placed;
                }
            }
            choices.sort_unstable();
            return choices.iter().rev().map(|choice| choice.1).collect();
        }
    }

    fn open_more(&self, placement: &mut Placement) {
        let mut horizon =
            placement.open.iter().fold(u64::MAX, |end, &it| end.min(self.nodes[it].end));
        while let Some(node) = self.nodes.get(placement.next).filter(|node| node.start <= horizon) {
            horizon = horizon.min(node.end);
            placement.open.push(placement.next);
            placement.next += 1;
        }
    }

    fn place(&self, placement: &mut Placement, position: usize) {
        if let Effect::Writes(cluster) = self.nodes[placement.open.remove(position)].effect {
            placement.current[self.clusters[cluster].component] = cluster;
        }
    }

    fn is_current(&self, placement: &Placement, cluster: usize) -> bool {
        placement.current[self.clusters[cluster].component] == cluster
    }

    /// Whether a scan that saw this value has yet to be placed.
    fn is_awaited(&self, placement: &Placement, cluster: usize) -> bool {
        let reads_it = |&node: &usize| match &self.nodes[node].effect {
            Effect::Reads(read) => read.contains(&cluster),
            Effect::Writes(_) => false,
        };
        let last_reader = self.clusters[cluster].last_reader;
        last_reader
            .is_some_and(|last| last >= placement.next || placement.open.iter().any(reads_it))
    }

    /// The least span of the component's other updates that are not placed.
    fn rivals(&self, placement: &Placement, cluster: usize) -> Span {
        let component = self.clusters[cluster].component;
        let upcoming = &self.upcoming[component];
        let later = upcoming.get(upcoming.partition_point(|update| update.0 < placement.next));
        let open = placement.open.iter().filter_map(|&node| match self.nodes[node].effect {
            Effect::Writes(other) if other != cluster => Some(&self.clusters[other]),
            _ => None,
        });
        open.filter(|other| other.component == component)
            .fold(later.map_or(Span::NONE, |later| later.1), |span, other| span.least(other.span))
    }
}
