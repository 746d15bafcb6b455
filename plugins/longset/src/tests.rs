//! Races that real servers cannot be made to lose on cue.

use respool_longset_builder::{Longset, build};
use respool_plugin::Reply;
use respool_plugin::testing::Sandbox;

use crate::Plugin;

/// LSADD on a full set, whose replacement fails `races` times. Returns the last blob offered.
fn add_with_races(mut races: usize) -> (Reply, Vec<i64>) {
    let mut proxy = Sandbox::of::<Plugin>().config(r#"{"grow": true}"#);
    let mut offered = Vec::new();
    let reply = proxy.run(["LSADD", "s", "1", "2", "2"], |call| match call {
        [.., b"fetch"] => build(&[1, 1000 + races as i64]).unwrap().into(),
        [.., blob] if !blob.starts_with(b"LSET") => Reply::Nil,
        [.., blob] => {
            offered = Vec::from_iter(Longset::open(blob).unwrap().members());
            let won = races == 0;
            races = races.saturating_sub(1);
            Reply::Integer(won.into())
        }
        [] => unreachable!(),
    });
    offered.sort_unstable();
    (reply, offered)
}

#[test]
fn growing_starts_again_from_what_another_client_wrote() {
    assert_eq!(add_with_races(3), (Reply::Integer(1), vec![1, 2, 1000]));
}

#[test]
fn growing_gives_up_within_the_limit_of_steps() {
    assert_eq!(add_with_races(1000).0.check().unwrap_err().code(), "TRYAGAIN");
}
