//! The demo's job: accounts that pay each other through the snapshot.
//!
//! A worker commits how much it has ever sent to each other worker, and taken from each. Money is in
//! flight from the commit that sends it until the one that takes it.

use job::{Cut, Result, State};

pub const OPENING_BALANCE: u64 = 1_000_000;

pub struct Account {
    balance: u64,
    sent: Vec<u64>,
    received: Vec<u64>,
}

impl Account {
    pub fn read(state: &State, workers: usize) -> Result<Self> {
        let totals = |key| Ok::<_, job::Error>(state.get(key)?.unwrap_or_else(|| vec![0; workers]));
        let balance = state.get("balance")?.unwrap_or(OPENING_BALANCE);
        Ok(Self { balance, sent: totals("sent")?, received: totals("received")? })
    }

    pub fn read_all(cut: &Cut) -> Result<Vec<Self>> {
        cut.workers().iter().map(|state| Self::read(state, cut.workers().len())).collect()
    }
}

/// Balances plus money in flight. It comes out too high if someone has received what nobody sent.
pub fn total(accounts: &[Account]) -> u64 {
    let held_or_owed = |(rank, account): (usize, &Account)| {
        let in_flight = account
            .sent
            .iter()
            .zip(accounts)
            .map(|(sent, payee)| sent.saturating_sub(payee.received[rank]));
        account.balance + in_flight.sum::<u64>()
    };
    accounts.iter().enumerate().map(held_or_owed).sum()
}

pub fn work() -> Result<()> {
    let mut w = job::attach()?;
    let rank = w.rank();
    let workers = w.workers();
    loop {
        let mut accounts = Account::read_all(&w.snapshot()?)?;
        let sent_to_me: Vec<u64> = accounts.iter().map(|payer| payer.sent[rank]).collect();
        let Account { balance, sent, received } = &mut accounts[rank];
        *balance += sent_to_me.iter().sum::<u64>() - received.iter().sum::<u64>();
        let amount = fastrand::u64(0..=*balance / 100);
        *balance -= amount;
        sent[(rank + fastrand::usize(1..workers)) % workers] += amount;
        w.begin()
            .put("balance", *balance)
            .put("sent", &*sent)
            .put("received", sent_to_me)
            .commit()?;
    }
}
