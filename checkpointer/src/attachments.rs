//! The processes that are attached as each rank. The kernel kills one when its connection here closes.

use std::collections::BTreeMap;

use crate::socket::Client;

#[derive(Default)]
pub struct Attachments(BTreeMap<usize, Vec<Client>>);

impl Attachments {
    pub fn add(&mut self, rank: usize, client: Client) {
        let attached = self.0.entry(rank).or_default();
        attached.retain(Client::is_open);
        attached.push(client);
    }

    pub fn has(&self, rank: usize) -> bool {
        self.0.get(&rank).is_some_and(|attached| attached.iter().any(Client::is_open))
    }

    pub fn is_empty(&self) -> bool {
        !self.0.values().flatten().any(Client::is_open)
    }

    pub fn kill(&mut self, rank: usize) {
        self.0.remove(&rank);
    }

    pub fn kill_all(&mut self) {
        self.0.clear();
    }
}
