//! The golden file, the builder's command line, and what a set costs Redis.

use std::io::{Seek, Write};
use std::process::{Command, Output};

use respool_longset_builder::build;
use respool_tests::artifacts;

use super::*;

const GOLDEN: &[u8] = include_bytes!("../../golden/longset.bin");
const GOLDEN_IDS: &str = include_str!("../../golden/longset.txt");

fn golden_ids() -> Vec<i64> {
    GOLDEN_IDS.lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn the_golden_set_is_read_and_written_the_same_for_ever() {
    for flavor in [Flavor::Redis, Flavor::Valkey] {
        let redis = Redis::start_with(flavor, &[]);
        let proxy = proxy_to(&[redis.address()]).start();
        let mut client = proxy.client();
        assert_eq!(load(&mut client, "loaded", GOLDEN), "OK");
        assert_eq!(members(&mut client, "loaded"), golden_ids().into_iter().collect());
        for id in golden_ids() {
            assert_eq!(client.run(&format!("LSISMEMBER loaded {id}")), "1");
        }
        client.ok(&format!("LSCREATE created{}", spaced(golden_ids().into_iter().rev())));
        client.run(&format!("LSADD added{}", spaced(golden_ids())));
        for key in ["loaded", "created", "added"] {
            assert_eq!(redis.client().call(&["GET", key]).bytes(), GOLDEN, "{key}");
        }
    }
}

fn builder(command: &str, input: &[u8]) -> Output {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input).and_then(|()| file.rewind()).unwrap();
    let program = artifacts::built("respool-longset-builder");
    Command::new(program).args(command.split(' ')).stdin(file).output().unwrap()
}

#[test]
fn the_builder_writes_and_lists_sets_and_names_bad_input() {
    assert_eq!(builder("build", GOLDEN_IDS.as_bytes()).stdout, GOLDEN);
    assert_eq!(builder("list", &[GOLDEN, b"\n"].concat()).stdout, GOLDEN_IDS.as_bytes());
    assert!(Longset::open(&builder("build --room 900", b"1").stdout).unwrap().capacity() >= 900);
    for (command, cause) in [("build", "line 2: \"x\""), ("list", "malformed longset")] {
        let output = builder(command, b"1 2\nx");
        assert!(!output.status.success() && output.stdout.is_empty());
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause));
    }
}

#[test]
fn a_member_takes_at_most_17_bytes_and_a_lookup_fetches_few() {
    for flavor in [Flavor::Redis, Flavor::Valkey] {
        let redis = Redis::start_with(flavor, &[]);
        let proxy = proxy_to(&[redis.address()]).upgrades(false).start();
        let mut client = proxy.client();
        let ids = Vec::from_iter((0..5000).map(|n| n << 22));
        assert_eq!(load(&mut client, "loaded", &build(&ids).unwrap()), "OK");
        assert_eq!(client.run(&format!("LSADD added{}", spaced(ids))), "5000");
        for key in ["loaded", "added"] {
            client.pipeline(&[format!("LSADD {key} 1"), format!("LSREM {key} 0")]);
            let bytes = redis.client().run(&format!("MEMORY USAGE {key}")).integer();
            assert!(bytes <= 17 * 5000, "{key} takes {bytes} bytes on {flavor:?}");
        }

        let (gets, probes) = (redis.calls("get"), redis.calls("getrange"));
        client.pipeline(&Vec::from_iter((0..100).map(|id| format!("LSISMEMBER loaded {id}"))));
        assert_eq!(redis.calls("get"), gets);
        assert!(redis.calls("getrange") - probes < 500);
    }
}
