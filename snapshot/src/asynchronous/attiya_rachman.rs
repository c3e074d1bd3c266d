//! `attiya-rachman`: Attiya and Rachman, as outlined in section 4 of Fich's survey. One writer for
//! each component, any number of scanners.
//!
//! A *vector* counts each component's updates, and its *weight* is their sum. A round is a range of
//! `w` weights, where `w` is m rounded up to a power of two. A scan collects a vector and takes it
//! down a binary tree over that range. At each node it writes its vector and joins everyone's. If
//! the join is light, it goes left unchanged. If not, it joins them again and goes right, by then
//! above all that went left. Vectors that reach one leaf are equal.
//!
//! The result is valid if the round is not over afterwards. Two rounds that end take more than m
//! updates, so some writer has made two, and the view that it took between them can be borrowed.
//!
//! **Linearization.** Valid views form a chain. Scans are in its order, and an update goes before
//! the first view that has it.
//!
//! **Steps.** A scan takes at most 7m + 2(2n + 1) log w + 1. An update takes a scan and 3.
//!
//! **Recycling.** There is one tree, and vectors of other rounds are ignored. The tree holds no
//! values: each writer keeps its last `w + 1`, which is more than it can write in a round.
//!
//! **A kill** may leave an update without its scan, which the successor makes up for.

use super::prelude::*;

pub(crate) struct AttiyaRachman {
    shape: Shape,
    /// `w`, the number of leaves.
    round_length: usize,
    counts: Words,
    /// A ring of values for each component.
    values: Wide,
    /// A register for each inner node and process: a vector, tagged with its round.
    tree: Wide,
    /// Each writer's last view.
    help: Wide,
    count: u64,
}

impl FromRegisters for AttiyaRachman {
    const FACTS: Facts = Facts {
        name: "attiya-rachman",
        source: "Attiya and Rachman 1998",
        writers: Role::Single,
        update: "O(n log n)",
        scan: "O(n log n)",
        ..Facts::WAIT_FREE
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        let Shape { processes: n, components: m, value_bytes } = shape;
        let w = m.next_power_of_two();
        Ok(Self {
            shape,
            round_length: w,
            counts: Words::new(space, m),
            values: Wide::compact(space, m * (w + 1), value_bytes, n),
            tree: Wide::new(space, (w - 1) * n, record::room(1, m * size_of::<u64>()), n),
            help: Wide::compact(space, m, record::room(m, value_bytes), n),
            count: 0,
        })
    }
}

impl<M: Memory> Algorithm<M> for AttiyaRachman {
    fn bounds(&self) -> Steps {
        let n = self.shape.processes as u64;
        let m = self.shape.components as u64;
        let scan = 7 * m + 2 * (2 * n + 1) * u64::from(self.round_length.ilog2()) + 1;
        Steps { update: scan + 3, scan }
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        if me.process >= self.shape.components {
            return Ok(());
        }
        self.count = self.counts.read(me, me.process)?;
        self.leave_help(me)
    }

    fn update(&mut self, me: &Port<M>, component: usize, value: &[u8]) -> Result<()> {
        self.count = self.count.wrapping_add(1);
        self.values.write(me, self.slot(component, self.count), value)?;
        self.counts.write(me, component, self.count)?;
        self.leave_help(me)
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        let first = self.collect(me)?;
        let mut latest = first.clone();
        for _ in 0..2 {
            // Collected after the round began, the input is above all views of earlier rounds.
            let round = self.round_of(&latest);
            let vector = self.classify(me, round, self.collect(me)?)?;
            for (component, value) in view.iter_mut().enumerate() {
                self.values.read(me, self.slot(component, vector[component]), value)?;
            }
            latest = self.collect(me)?;
            if self.round_of(&latest) == round {
                return Ok(());
            }
        }
        let helper =
            first.iter().zip(latest).position(|(&then, now)| now.saturating_sub(then) >= 2);
        let helper = helper.ok_or(Error::Damaged("a count of updates went down"))?;
        let mut borrowed = Vec::new();
        self.help.read(me, helper, &mut borrowed)?;
        record::take_all(&borrowed, view)
    }
}

impl AttiyaRachman {
    fn leave_help(&mut self, me: &Port<impl Memory>) -> Result<()> {
        let mut view = vec![Vec::new(); self.shape.components];
        self.scan(me, &mut view)?;
        Ok(self.help.write(me, me.process, &record::all(&view))?)
    }

    fn collect(&self, me: &Port<impl Memory>) -> Result<Vec<u64>> {
        (0..self.shape.components).map(|component| Ok(self.counts.read(me, component)?)).collect()
    }

    /// Takes a vector from the root to a leaf. Every vector at a node weighs at least `lightest`.
    fn classify(&self, me: &Port<impl Memory>, round: u64, mut own: Vec<u64>) -> Result<Vec<u64>> {
        let mut node = 0;
        let mut lightest = round * self.round_length as u64;
        for level in (0..self.round_length.ilog2()).rev() {
            let bytes: Vec<_> = own.iter().flat_map(|count| count.to_le_bytes()).collect();
            let register = node * self.shape.processes + me.process;
            self.tree.write(me, register, &record::one(round, &bytes))?;
            let heavy = lightest + (1 << level);
            if weight(&self.join_at(me, round, node)?) < heavy {
                node = 2 * node + 1;
            } else {
                own = self.join_at(me, round, node)?;
                node = 2 * node + 2;
                lightest = heavy;
            }
        }
        Ok(own)
    }

    fn join_at(&self, me: &Port<impl Memory>, round: u64, node: usize) -> Result<Vec<u64>> {
        let mut joined = vec![0; self.shape.components];
        let mut bytes = Vec::new();
        for process in 0..self.shape.processes {
            self.tree.read(me, node * self.shape.processes + process, &mut bytes)?;
            let (written_in, vector) = record::first(&bytes)?;
            if written_in == round {
                for (most, count) in joined.iter_mut().zip(vector.as_chunks().0) {
                    *most = u64::from_le_bytes(*count).max(*most);
                }
            }
        }
        Ok(joined)
    }

    fn round_of(&self, vector: &[u64]) -> u64 {
        weight(vector) / self.round_length as u64
    }

    fn slot(&self, component: usize, count: u64) -> usize {
        let ring = self.round_length + 1;
        component * ring + (count % ring as u64) as usize
    }
}

fn weight(vector: &[u64]) -> u64 {
    vector.iter().fold(0, |sum, &count| sum.saturating_add(count))
}
