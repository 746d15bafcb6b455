//! Named rows of cells, with a copy of each row for each worker.

use std::borrow::Cow;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use respool_abi::{Host, Placement, Shell};

/// Cells between two workers' rows, so that they share no cache line.
const GAP: usize = 8;

/// For a cell that only this worker writes, which needs no locked instruction.
#[inline]
pub fn add(cell: &AtomicU64, amount: u64) {
    cell.store(cell.load(Relaxed).wrapping_add(amount), Relaxed);
}

/// Numbers the names of one kind from 1, for every worker and every generation.
pub struct Directory(pub Cow<'static, str>);

impl Directory {
    /// `None` if the name is new and `limit` numbers are taken.
    pub fn number(&self, shell: &mut Shell, name: &str, limit: usize) -> Option<usize> {
        let (count, by_name) = (self.counter(shell)?, |name: &str| format!("{}={name}", self.0));
        loop {
            let next = count.load(SeqCst) as usize + 1;
            if let Ok(number) = shell.get_shared(&by_name(name)).bytes.as_slice().try_into() {
                return Some(u32::from_le_bytes(number) as usize);
            }
            if next > limit {
                return None;
            }
            // Whoever wins the number, it is filed before the count moves on, so no name gets two.
            shell.put_shared(&format!("{}#{next}", self.0), format!("={name}").as_bytes(), Some(0));
            let winner = self.name(shell, next)?;
            shell.put_shared(&by_name(&winner), &(next as u32).to_le_bytes(), None).then_some(())?;
            count.fetch_max(next as u64, SeqCst);
        }
    }

    pub fn name(&self, shell: &mut Shell, number: usize) -> Option<String> {
        // It starts with a sign, since an empty record is no record.
        let record = shell.get_shared(&format!("{}#{number}", self.0));
        Some(String::from_utf8_lossy(record.bytes.get(1..)?).into())
    }

    pub fn count(&self, shell: &mut Shell) -> usize {
        self.counter(shell).map_or(0, |count| count.load(SeqCst) as usize)
    }

    fn counter(&self, shell: &mut Shell) -> Option<&'static AtomicU64> {
        shell.cells(&self.0, 1).first()
    }
}

/// Later generations find the same cells, so a table with another layout needs another name.
pub struct Table {
    pub directory: Directory,
    width: usize,
    worker: usize,
    workers: usize,
    /// The rows that have been read so far, in the order of their numbers.
    known: Vec<Series>,
}

/// Every worker's copy of a row.
pub struct Series {
    pub name: String,
    cells: &'static [AtomicU64],
    width: usize,
}

impl Series {
    pub fn sum<const WIDTH: usize>(&self) -> [u64; WIDTH] {
        let mut sums = [0u64; WIDTH];
        for row in self.cells.chunks(self.width + GAP) {
            for (sum, cell) in sums.iter_mut().zip(row) {
                *sum = sum.wrapping_add(cell.load(Relaxed));
            }
        }
        sums
    }
}

impl Table {
    pub fn new(name: impl Into<Cow<'static, str>>, width: usize, placement: Placement) -> Self {
        let (worker, workers) = (placement.worker as usize, placement.workers as usize);
        Self { directory: Directory(name.into()), width, worker, workers, known: Vec::new() }
    }

    /// This worker's copy. `None` only if the shell has run out of cells.
    pub fn row<const WIDTH: usize>(
        &self,
        shell: &mut Shell,
        number: usize,
    ) -> Option<&'static [AtomicU64; WIDTH]> {
        self.cells(shell, number).get(self.worker * (self.width + GAP)..)?.first_chunk()
    }

    pub fn all(&mut self, shell: &mut Shell) -> &[Series] {
        for number in self.known.len() + 1..=self.directory.count(shell) {
            let name = self.directory.name(shell, number).unwrap_or_default();
            self.known.push(Series { name, cells: self.cells(shell, number), width: self.width });
        }
        &self.known
    }

    fn cells(&self, shell: &mut Shell, number: usize) -> &'static [AtomicU64] {
        shell.cells(&format!("{}#{number}", self.directory.0), self.workers * (self.width + GAP))
    }
}
