//! Plugins and logic change while commands of several steps are in flight.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use respool_tests::{Cluster, wait_until};

use super::*;

#[test]
fn a_command_finishes_on_the_version_and_config_that_it_began_on() {
    let redis = Redis::start();
    let proxy =
        with_trial(&[redis.address()]).config("[plugins.trial-plugin]\nword = 'old'").start();
    let (mut client, mut admin, mut backend) = (proxy.client(), proxy.client(), redis.client());
    let next = proxy.install("next.so", &artifacts::next_release());
    backend.ok("CLIENT PAUSE 60000 WRITE");
    client.write(b"TRIAL.CHAIN k 10\r\nTRIAL.CHAIN k 10\r\n");
    wait_until("the first call waits", || redis.info("blocked_clients") == "1");

    assert_eq!(
        load(&mut admin, &proxy.install("two.so", &trial_with(&[("build-one", "build-two")]))),
        "OK"
    );
    proxy.edit_config("'old'", "'new'");
    proxy.reload().unwrap();
    admin.ok("PROXY PLUGIN UNLOAD trial-plugin");
    assert!(!admin.call(&["UPGRADE", &next]).is_error());
    assert_eq!(load(&mut admin, "two.so"), "OK");
    assert!(!admin.run("PROXY ROLLBACK").is_error());

    backend.ok("CLIENT UNPAUSE");
    assert_eq!(client.read(), "[10, [build-one old]]");
    assert_eq!(client.read(), "[20, [build-two new]]");
    proxy.assert_no_buffers();
}

#[test]
fn nothing_is_lost_or_repeated_under_load() {
    let cluster = Cluster::start();
    let proxy = with_trial(&cluster.addresses()).start();
    proxy.install("two.so", &trial_with(&[("build-one", "build-two")]));
    let stop = AtomicBool::new(false);
    let work = |key: usize| {
        let mut client = if key.is_multiple_of(2) { proxy.client() } else { proxy.resp3_client() };
        let (mut count, mut builds) = (0, std::collections::BTreeSet::new());
        while !stop.load(Relaxed) {
            for reply in client.pipeline(&vec![format!("TRIAL.CHAIN key{key} 25"); 3]) {
                count += 25;
                let [value, seen] = reply.items() else { panic!("{reply}") };
                assert!(value.integer() == count && seen.items().len() == 1, "{count}: {reply}");
                builds.insert(seen.to_string());
            }
        }
        assert_eq!(client.run(&format!("GET key{key}")), &*count.to_string());
        builds
    };
    let builds: std::collections::BTreeSet<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..6).map(|key| scope.spawn(move || work(key))).collect();
        let mut admin = proxy.client();
        let changes =
            ["PROXY PLUGIN LOAD two.so", "UPGRADE", "PROXY PLUGIN LOAD trial.so"].repeat(8);
        let replies = admin.pipeline(&changes);
        stop.store(true, Relaxed);
        assert!(!replies.iter().any(Value::is_error), "{replies:?}");
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    assert_eq!(builds.len(), 2);
    proxy.assert_no_buffers();
}
