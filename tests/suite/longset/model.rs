//! Random commands, against a plain set.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use respool_longset_builder::{build_with_room, length_for};

use super::*;

#[derive(Clone, Debug)]
enum Action {
    Add(Vec<i64>),
    Remove(Vec<i64>),
    Ask(i64),
    Create(Vec<i64>),
    Load(Vec<i64>, usize),
    Delete,
}

fn actions() -> impl Strategy<Value = Vec<Action>> {
    let near = |base: i64| (-3..3_i64).prop_map(move |offset| base.wrapping_add(offset));
    let id = || prop_oneof![6 => -20..20_i64, 1 => near(1 << 53), 1 => near(i64::MAX), 1 => any::<i64>()];
    let ids = |least, most| prop::collection::vec(id(), least..most);
    let action = prop_oneof![
        20 => ids(1, 6).prop_map(Action::Add),
        12 => ids(1, 8).prop_map(Action::Remove),
        10 => id().prop_map(Action::Ask),
        1 => ids(0, 30).prop_map(Action::Create),
        1 => (ids(0, 30), 0..60_usize).prop_map(|(ids, room)| Action::Load(ids, room)),
        1 => Just(Action::Delete),
    ];
    prop::collection::vec(action, 1..100)
}

fn follow(client: &mut Client, grows: bool, actions: Vec<Action>) {
    client.run("DEL s");
    let (mut model, mut capacity) = (BTreeSet::new(), None);
    for action in actions {
        let before = model.len();
        let mut exists = true;
        match action {
            Action::Add(ids) => {
                let limit = capacity.unwrap_or(length_for(ids.len()) as usize * 3 / 4);
                let reply = client.run(&format!("LSADD s{}", spaced(ids.clone())));
                let union = &model | &ids.into_iter().collect();
                if union.len() > limit && !grows {
                    reply.assert_error(&["-LSFULL"]);
                } else {
                    assert_eq!(reply.integer() as usize, union.len() - before);
                    model = union;
                }
            }
            Action::Remove(ids) => {
                model.retain(|id| !ids.contains(id));
                let reply = client.run(&format!("LSREM s{}", spaced(ids)));
                assert_eq!(reply.integer() as usize, before - model.len());
                exists = capacity.is_some();
            }
            Action::Ask(id) => {
                let reply = client.run(&format!("LSISMEMBER s {id}"));
                assert_eq!(reply.integer(), i64::from(model.contains(&id)));
                continue;
            }
            Action::Create(ids) => {
                client.ok(&format!("LSCREATE s{}", spaced(ids.clone())));
                model = ids.into_iter().collect();
            }
            Action::Load(ids, room) => {
                assert_eq!(load(client, "s", &build_with_room(&ids, room).unwrap()), "OK");
                model = ids.into_iter().collect();
            }
            Action::Delete => {
                client.run("DEL s");
                model.clear();
                exists = false;
            }
        }
        capacity = exists.then(|| checked_capacity(client, "s"));
        assert_eq!(client.run("LSCARD s").integer() as usize, model.len());
        assert_eq!(members(client, "s"), model);
    }
}

#[test]
fn a_longset_behaves_as_a_set() {
    for (flavor, seed) in [(Flavor::Redis, 1), (Flavor::Valkey, 2)] {
        let redis = Redis::start_with(flavor, &[]);
        for config in ["", GROW] {
            let proxy = proxy_to(&[redis.address()]).config(config).start();
            let (rng_seed, failure_persistence) = (RngSeed::Fixed(seed), None);
            let settings = Config { cases: 8, rng_seed, failure_persistence, ..Config::default() };
            let outcome = TestRunner::new(settings).run(&actions(), |actions| {
                follow(&mut proxy.client(), config == GROW, actions);
                Ok(())
            });
            outcome.unwrap();
        }
    }
}
