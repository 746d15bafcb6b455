//! Authority moves only to a pool that is known to be equal.

use std::thread;

use respool_tests::{Proxy, Redis, wait_until};

use super::{assert_needs_verify, between, ctl, run_ctl, set_stage, stage};

#[test]
fn a_pass_is_only_for_what_verify_has_seen() {
    let (old, new) = (Redis::start(), Redis::start());
    let config = between(&old, &new, "30s") + &stage(100, 0, true, 0);
    let proxy = Proxy::builder().config(&config).start();
    let (mut client, mut copy, moved) = (proxy.client(), new.client(), stage(100, 0, true, 100));
    client.ok("SET n 40");

    // A write goes unmirrored in a step that is taken back before the check ends.
    client.ok("PROXY MIGRATION VERIFIED default 100");
    copy.ok("CLIENT PAUSE 60000 WRITE");
    let output = thread::scope(|scope| {
        let verify = scope.spawn(|| run_ctl(&[&proxy], "", "verify"));
        wait_until("it compares", || new.info("blocked_clients") == "1");
        assert_needs_verify(&proxy, &moved);
        set_stage(&proxy, &stage(0, 0, true, 0));
        assert_eq!(client.run("INCR late"), "1");
        set_stage(&proxy, &stage(100, 0, true, 0));
        copy.ok("CLIENT UNPAUSE");
        verify.join().unwrap()
    });
    assert!(String::from_utf8_lossy(&output.stderr).contains("changed meanwhile"), "{output:?}");
    assert_needs_verify(&proxy, &moved);

    // A stale copy goes away between two looks.
    copy.ok("SET n 1");
    let looks = new.calls("get");
    let (code, report) = thread::scope(|scope| {
        let verify = scope.spawn(|| ctl(&[&proxy], "", "verify --repair"));
        wait_until("it has looked", || new.calls("get") > looks);
        copy.call(&[
            "EVAL",
            "if redis.call('GET', 'n') == '1' then redis.call('DEL', 'n') end",
            "0",
        ]);
        verify.join().unwrap()
    });
    assert!(code == 0 && report["repaired"] == 2 && report["busy"] == 0, "{report}");

    // The pass is for these servers, and does not come back with them.
    let empty = Redis::start();
    proxy.edit_config(&new.address(), &empty.address());
    assert_needs_verify(&proxy, &moved);
    proxy.reload().unwrap();
    assert_needs_verify(&proxy, &moved);
    proxy.edit_config(&empty.address(), &new.address());
    proxy.reload().unwrap();
    assert_needs_verify(&proxy, &moved);

    assert_eq!(ctl(&[&proxy], "", "verify").0, 0);
    set_stage(&proxy, &moved);
    assert_eq!(client.run("INCR n"), "41");
    assert_eq!(client.run("INCR late"), "2");
}

#[test]
fn an_old_debt_or_a_pending_repair_never_undoes_a_write() {
    let (old, new) = (Redis::start(), Redis::start());
    let config = between(&old, &new, "30s") + &stage(100, 0, true, 0);
    let mut proxy = Proxy::builder().config(&config).upgrades(false).start();
    let (mut source, mut copy) = (old.client(), new.client());

    // Only a lock knows of this key, which is in neither pool.
    copy.ok("CONFIG SET maxmemory 1");
    assert_eq!(proxy.client().run("DEL q"), "0");
    proxy.restart();
    // It may have been killed in a repair, whose hold on the lock would last for minutes.
    let fields = source.run("HKEYS respool:lock:a8wn:q");
    for holder in fields.items().iter().filter(|field| field.text().starts_with('@')) {
        source.call(&["HDEL", "respool:lock:a8wn:q", holder.text()]);
    }
    copy.ok("CONFIG SET maxmemory 0");
    let (code, report) = ctl(&[&proxy], "", "verify");
    assert!(code == 5 && report["differences"][0]["kind"] == "unsettled", "{report}");

    // Someone vouches for it all the same, so the debt outlives the handover.
    let mut client = proxy.client();
    for next in [stage(100, 0, true, 100), stage(100, 0, false, 100)] {
        assert_needs_verify(&proxy, &next);
        client.ok("PROXY MIGRATION VERIFIED default 100");
        set_stage(&proxy, &next);
    }
    source.ok("CONFIG SET maxmemory 1");
    assert_eq!(client.run("RPUSH q a b c"), "3");
    assert_eq!(source.run("HGET respool:lock:a8wn:q side"), "old");
    set_stage(&proxy, &stage(100, 0, true, 100));
    assert_needs_verify(&proxy, &stage(100, 0, true, 0));
    source.ok("CONFIG SET maxmemory 0");
    let (code, report) = ctl(&[&proxy], "", "verify --repair");
    assert_eq!(code, 0, "{report}");
    set_stage(&proxy, &stage(100, 0, true, 0));
    assert_eq!(client.run("LRANGE q 0 -1"), "[a, b, c]");

    // Clients can free memory in the pool that has the locks.
    source.ok("CONFIG SET maxmemory 1");
    assert_eq!(client.run("DEL q"), "1");
    assert_eq!(copy.run("EXISTS q"), "0");
}
