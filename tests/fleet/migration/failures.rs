//! Mirrors that fail, come late or lose their client.

use respool_tests::process::Signal;
use respool_tests::{Proxy, Redis, wait_until};

use super::{assert_equal, between, count, set_stage, stage};

#[test]
fn a_dead_copy_fails_no_write_and_is_repaired() {
    let (old, mut new) = (Redis::start(), Redis::start());
    let config = between(&old, &new, "2s") + &stage(100, 100, false, 0);
    let proxy = Proxy::builder().config(&config).start();
    let mut client = proxy.client();
    client.ok("SET first v");
    new.process.kill();
    for n in 1..=20 {
        assert_eq!(client.run(&format!("INCRBY k{n} {n}")).integer(), n);
        assert_eq!(client.run(&format!("GET k{n}")), n.to_string().as_str());
    }
    assert_eq!([count(&mut client, "mirror_failures"), count(&mut client, "pending")], [20, 20]);
    new.restart();
    wait_until("all is repaired", || count(&mut client, "repaired") == 20);
    assert_eq!(new.client().run("MGET k1 k20"), "[1, 20]");
    proxy.assert_no_buffers();
}

#[test]
fn nothing_is_copied_between_two_names_of_one_server() {
    let redis = Redis::start();
    let config = between(&redis, &redis, "30s").replacen("127.0.0.1", "localhost", 1);
    let proxy = Proxy::builder().config(&(config + &stage(100, 0, false, 0))).start();
    let mut client = proxy.client();
    assert_eq!(client.run("INCR n"), "1");
    wait_until("a copy names the cause", || {
        client.run("PROXY MIGRATION COPY default n").to_string().contains("one server")
    });
    assert_eq!(client.run("INCR n"), "2");
    assert_eq!([redis.calls("restore"), redis.calls("unlink")], [0, 0]);
}

#[test]
fn a_write_is_mirrored_though_its_client_is_killed() {
    let (old, new) = (Redis::start(), Redis::start());
    let config = between(&old, &new, "30s") + &stage(100, 0, true, 0);
    let proxy = Proxy::builder().config(&config).start();
    let (mut client, mut admin, mut copy) = (proxy.client(), proxy.client(), new.client());
    client.ok("SET k 1");
    let id = client.run("CLIENT ID");
    copy.ok("CLIENT PAUSE 60000 WRITE");
    client.send("INCR k");
    wait_until("the write has run", || old.client().run("GET k") == "2");
    assert_eq!(admin.run(&format!("CLIENT KILL ID {id}")), "1");
    proxy.upgrade();
    copy.ok("CLIENT UNPAUSE");
    wait_until("it is mirrored", || copy.run("GET k") == "2");
    wait_until("the lock is gone", || old.client().run("DBSIZE") == "1");
    proxy.assert_no_buffers();
}

#[test]
fn a_backfill_that_comes_late_revives_nothing() {
    let (old, new) = (Redis::start(), Redis::start());
    let config = between(&old, &new, "30s") + &stage(100, 0, false, 0);
    let [slow, fast] = [(); 2].map(|()| Proxy::builder().config(&config).upgrades(false).start());
    let (mut backfill, mut client, mut source) = (slow.client(), fast.client(), old.client());
    backfill.ok("MSET gone old kept old");

    // The backfill reads the old values, and its proxy stands still before it can store them.
    source.ok("CLIENT PAUSE 60000 WRITE");
    backfill.send("PROXY MIGRATION COPY default gone kept");
    wait_until("it waits to read", || old.info("blocked_clients") == "1");
    slow.process.signal(Signal::SIGSTOP);
    let dumps = old.calls("dump");
    source.ok("CLIENT UNPAUSE");
    wait_until("it has read", || old.calls("dump") == dumps + 2);
    client.pipeline(&["DEL gone", "SET kept newer"]);
    slow.process.signal(Signal::SIGCONT);

    assert_eq!(backfill.read(), "[]");
    assert_eq!(new.client().run("MGET gone kept"), "[nil, newer]");
    assert_eq!(new.client().run("DBSIZE"), "1");
}

#[test]
fn a_failed_mirror_is_made_good_before_the_other_pool_is_written() {
    let (old, new) = (Redis::start(), Redis::start());
    let start = |authority| {
        let config = between(&old, &new, "30s") + &stage(100, 0, true, authority);
        Proxy::builder().config(&config).start()
    };
    let (ahead, behind, mut copy) = (start(100), start(0), new.client());
    assert_eq!(behind.client().run("INCR n"), "1");
    assert_equal(&[&ahead], "");
    copy.ok("CONFIG SET maxmemory 1");
    assert_eq!(behind.client().run("INCR n"), "2");
    // Only the lock is left to know of it.
    set_stage(&behind, &stage(0, 0, false, 0));
    wait_until("it has given up its repair", || count(&mut behind.client(), "pending") == 0);
    ahead.client().run("INCR n").assert_error(&["UNAVAILABLE", "repair"]);
    copy.ok("CONFIG SET maxmemory 0");
    assert_eq!(copy.run("GET n"), "1");
    assert_eq!(ahead.client().run("INCR n"), "3");
    assert_equal(&[&ahead], "");
}
