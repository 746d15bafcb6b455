//! What a proxy may admit of one fleet-wide limit. No request waits for Redis: workers draw on a
//! balance that may be overdrawn, and the first worker settles it afterwards.

use std::cell::{Cell, OnceCell};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{Host, Shell};

use crate::tenants::meters::Rate;

/// Amounts are in thousandths of a command, so that a small share is not rounded away.
pub const TOKEN: i64 = 1000;

#[derive(Clone)]
pub struct Allowance {
    /// Such as `tenant/orders`.
    pub name: String,
    pub rate: Rate,
    cells: OnceCell<Option<&'static [AtomicU64; 4]>>,
    in_hand: Cell<u64>,
    /// Since the demand was last added to.
    refused: Cell<u64>,
}

/// All workers share it, and no swap resets it.
#[derive(Clone, Copy)]
pub struct Account {
    balance: &'static AtomicU64,
    /// Commands that were admitted or refused since the last settling.
    pub demand: &'static AtomicU64,
    pub settled_us: &'static AtomicU64,
    /// Among how many the limit is shared. Zero until the first worker has said.
    pub proxies: &'static AtomicU64,
}

impl Account {
    pub fn balance(self) -> i64 {
        self.balance.load(Relaxed) as i64
    }

    pub fn add(self, amount: i64) {
        self.balance.fetch_add(amount as u64, Relaxed);
    }
}

impl Allowance {
    pub fn new(name: String, rate: Rate) -> Self {
        Self { name, rate, cells: OnceCell::new(), in_hand: Cell::new(0), refused: Cell::new(0) }
    }

    /// `None` only if the shell has run out of cells.
    pub fn account(&self, shell: &mut Shell) -> Option<Account> {
        let find = || shell.cells(&format!("allowance/{}", self.name), 4).first_chunk();
        let [balance, demand, settled_us, proxies] = (*self.cells.get_or_init(find))?;
        Some(Account { balance, demand, settled_us, proxies })
    }

    /// Half the burst is shared out as overdraft, and the other half stays in Redis.
    pub fn overdraft(&self, account: Account) -> i64 {
        (self.rate.burst() as i64 * TOKEN / 2 / account.proxies.load(Relaxed).max(1) as i64)
            .max(TOKEN)
    }

    #[inline]
    pub fn has_in_hand(&self) -> bool {
        self.in_hand.get() > 0
    }

    #[inline]
    pub fn take(&self, shell: &mut Shell, workers: u32) -> bool {
        let in_hand = match self.in_hand.get() {
            0 => self.draw(shell, workers),
            in_hand => in_hand,
        };
        self.in_hand.set(in_hand.saturating_sub(1));
        in_hand > 0
    }

    fn draw(&self, shell: &mut Shell, workers: u32) -> u64 {
        let batch = self.rate.batch(workers);
        let Some(account) = self.account(shell) else { return batch };
        let overdraft = self.overdraft(account);
        let tokens = |balance: u64| ((balance as i64 + overdraft) / TOKEN).clamp(0, batch as i64);
        let less = |balance| {
            (tokens(balance) > 0).then(|| balance.wrapping_sub((tokens(balance) * TOKEN) as u64))
        };
        let drawn = account.balance.fetch_update(Relaxed, Relaxed, less).map_or(0, tokens) as u64;
        self.refused.update(|refused| refused + u64::from(drawn == 0));
        if drawn > 0 || self.refused.get() >= batch {
            account.demand.fetch_add(drawn + self.refused.take(), Relaxed);
        }
        drawn
    }
}
