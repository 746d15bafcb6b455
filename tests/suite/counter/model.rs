//! Random commands through two proxies, against a plain map.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::*;

#[derive(Clone, Debug)]
enum Action {
    Increment(u64, u8, i64),
    /// Many neighbours, so that pages split.
    IncrementRun(u64, u8),
    Delete(u64),
    Get(u64),
    AddColumn(u8, u8),
    DropColumn(u8),
    MakeAgain,
}

fn actions() -> impl Strategy<Value = Vec<(bool, Action)>> {
    let id = || prop_oneof![4 => 0..6_u64, 2 => 0..300_u64, 1 => u64::MAX - 2.., 1 => any::<u64>()];
    let column = || 0..4_u8;
    let power = (0..64_u32, -1..=1_i64).prop_map(|(bit, near)| (1_i64 << bit).wrapping_add(near));
    let amount = prop_oneof![4 => 0..9_i64, 1 => -3..0_i64, 2 => power, 1 => any::<i64>()];
    let action = prop_oneof![
        40 => (id(), column(), amount).prop_map(|(id, column, n)| Action::Increment(id, column, n)),
        3 => (0..250_u64, column()).prop_map(|(first, column)| Action::IncrementRun(first, column)),
        8 => id().prop_map(Action::Delete),
        10 => id().prop_map(Action::Get),
        8 => (column(), 1..=64_u8).prop_map(|(column, bits)| Action::AddColumn(column, bits)),
        4 => column().prop_map(Action::DropColumn),
        1 => Just(Action::MakeAgain),
    ];
    prop::collection::vec((any::<bool>(), action), 1..120)
}

#[derive(Default)]
struct Model {
    columns: Vec<(u8, u8)>,
    records: BTreeMap<u64, BTreeMap<u8, i64>>,
}

impl Model {
    fn has(&self, column: u8) -> bool {
        self.columns.iter().any(|&(name, _)| name == column)
    }

    fn row(&self, id: u64) -> Vec<i64> {
        let count = |(column, _): &(u8, u8)| self.records.get(&id)?.get(column).copied();
        self.columns.iter().map(|column| count(column).unwrap_or(0)).collect()
    }

    fn increment(&mut self, client: &mut Client, table: &str, id: u64, column: u8, amount: i64) {
        let reply = client.run(&format!("CTR.INCRBY {table} {id} c{column} {amount}"));
        if !self.has(column) {
            return reply.assert_error(&["no such column"]);
        }
        let count = self.records.entry(id).or_default().entry(column).or_default();
        let Some(sum) = count.checked_add(amount) else { return reply.assert_error(&["overflow"]) };
        assert_eq!(reply.integer(), sum);
        *count = sum;
    }

    fn apply(&mut self, client: &mut Client, table: &str, range_bits: u8, action: Action) {
        match action {
            Action::Increment(id, column, amount) => {
                self.increment(client, table, id, column, amount)
            }
            Action::IncrementRun(first, column) => {
                (first..first + 40).for_each(|id| self.increment(client, table, id, column, 1));
            }
            Action::Delete(id) => {
                let reply = client.run(&format!("CTR.DEL {table} {id}"));
                assert_eq!(reply.integer(), i64::from(self.records.remove(&id).is_some()));
            }
            Action::Get(id) => {
                assert_eq!(integers(&client.run(&format!("CTR.GET {table} {id}"))), self.row(id));
            }
            Action::AddColumn(column, bits) => {
                let reply = client.run(&format!("CTR.ADDCOL {table} c{column}:{bits}"));
                assert_eq!(reply == "OK", !self.has(column), "{reply}");
                self.columns.extend((reply == "OK").then_some((column, bits)));
            }
            Action::DropColumn(column) => {
                let reply = client.run(&format!("CTR.DROPCOL {table} c{column}"));
                assert_eq!(reply == "OK", self.has(column) && self.columns.len() > 1, "{reply}");
                if reply == "OK" {
                    self.columns.retain(|&(name, _)| name != column);
                    self.records.values_mut().for_each(|record| _ = record.remove(&column));
                }
            }
            Action::MakeAgain => {
                client.run(&format!("DEL {table}"));
                client.ok(&format!("CTR.CREATE {table} c0:3 c1:33 RANGE {range_bits}"));
                *self = Self { columns: vec![(0, 3), (1, 33)], ..Self::default() };
            }
        }
    }
}

#[test]
fn a_table_behaves_as_a_map() {
    for (flavor, seed) in [(Flavor::Redis, 1), (Flavor::Valkey, 2)] {
        let redis = Redis::start_with(flavor, &[]);
        let proxies = [(); 2].map(|()| proxy_to(&[redis.address()]).start());
        let (rng_seed, failure_persistence) = (RngSeed::Fixed(seed), None);
        let settings = Config { cases: 16, rng_seed, failure_persistence, ..Config::default() };
        let cases = (prop::sample::select(&[8_u8, 12, 33, 48]), actions());
        let outcome = TestRunner::new(settings).run(&cases, |(range_bits, actions)| {
            let (table, mut model) = (format!("t{range_bits}"), Model::default());
            let mut clients = proxies.each_ref().map(Proxy::client);
            for (second, action) in [(false, Action::MakeAgain)].into_iter().chain(actions) {
                model.apply(&mut clients[usize::from(second)], &table, range_bits, action);
            }
            let ids = Vec::from_iter(model.records.keys().copied().chain(0..300));
            let rows = Vec::from_iter(ids.iter().map(|&id| model.row(id)));
            assert_eq!(read(&mut clients[0], &table, ids), rows);
            Ok(())
        });
        outcome.unwrap();
    }
}
