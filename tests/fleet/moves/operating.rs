//! The operator's commands.

use respool_tests::process::Signal;

use super::*;

fn words(line: &str) -> Vec<&str> {
    line.split(' ').chain(["--pool", "main"]).collect()
}

#[test]
fn groups_are_added_rebalanced_and_removed_under_load() {
    let (estate, c) = (Estate::start(""), Redis::start());
    let (_manager, before, fleet) =
        (estate.manager(), fill(&mut estate.proxies[0].client()), &estate.fleet);
    let load = estate.load();
    fleet.ctl(&words(&format!("group add --name c --nodes {}", c.address())));
    assert_eq!(
        fleet.ctl(&words("rebalance --dry-run")),
        "would move 5461 slots (5462-10922) from a to b\nwould move 5461 slots (10923-16383) from a to c\n"
    );
    assert!(fleet.stored("jobs/").is_empty());
    fleet.ctl(&words("rebalance"));
    assert_eq!(fleet.ctl(&words("rebalance")), "no slot needs to move\n");
    assert_ne!(c.client().run("DBSIZE"), "0");

    assert!(fleet.ctl(&words("group remove --name a")).ends_with("removed group a\n"));
    assert_eq!(estate.a.client().run("DBSIZE"), "0");
    let shown = estate.slots("show");
    assert!(!shown.contains("\"a\"") && shown.matches("# 8192").count() == 2, "{shown}");
    assert!(fleet.ctl_fails(&words("slots reset")).contains("first publish a config"));
    fleet.apply(&format!("[pools.main]\ntimeout = '30s'\n{shown}"));
    estate.slots("reset");
    wait_until("the proxies follow", || {
        let layout = fleet.etcd.ctl(&[
            "get",
            "/respool/test/state/wanted/routing/layout/main",
            "-w",
            "fields",
        ]);
        let follows = |proxy| {
            layout.contains(&format!(
                "\"ModRevision\" : {}\n",
                fleet.report_of(proxy)["routing"]["layout/main"]
            ))
        };
        estate.proxies.iter().all(follows)
    });
    load.assert_progress();
    load.finish();
    assert_eq!(read_all(&mut estate.proxies[1].client()), before);
}

#[test]
fn what_cannot_work_is_refused_before_a_key_leaves() {
    let estate = Estate::start("");
    let (_manager, fleet, key) = (estate.manager(), &estate.fleet, key_in(0, true));
    for (line, cause) in [
        ("slots move --range 9-5 --to b", "is not a range of slots"),
        ("slots move --range 0-5 --to z", "has no group \"z\", only a, b"),
        ("group add --name b --nodes 127.0.0.1:1", "has a group \"b\" already"),
        (&format!("group add --name c --nodes {}", estate.a.address()), "already"),
        ("group add --name c --nodes a/b", "bad"),
    ] {
        let printed = fleet.ctl_fails(&words(line));
        assert!(printed.contains(cause), "{line}: {printed}");
    }
    let move_half = format!("slots move --range {HALF} --to b");
    estate.b.client().ok(&format!("SET {key} stray"));
    assert!(
        fleet
            .ctl_fails(&words(&move_half))
            .contains(&format!("has keys of these slots already, such as {key}"))
    );
    estate.b.client().pipeline(&["FLUSHALL", "ACL SETUSER default -restore"]);
    assert!(fleet.ctl_fails(&words(&move_half)).contains("cannot send a key to"));
    estate.b.client().ok("ACL SETUSER default +restore");
    let text = std::fs::read_to_string(fleet.dir.path().join("fleet.toml")).unwrap();
    fleet.apply(&text.replace("'30s'", "'2s'"));
    estate.a.client().run(&format!("SETRANGE {key} 70000000 x"));
    assert!(fleet.ctl_fails(&words(&move_half)).contains("raise the pool's timeout to"));
    estate.a.client().ok("FLUSHALL");
    fleet.apply(&text);

    // A proxy that keeps its lease holds a move up, and the others serve meanwhile.
    let slow = fleet.join(fleet.proxy_builder().shell("etcd = { lease = '1h' }"));
    slow.process.signal(Signal::SIGSTOP);
    let mut client = estate.proxies[0].client();
    estate.slots(&format!("move --range {HALF} --to b --no-wait"));
    estate.wait_for_job("remark", "waiting for proxy");
    assert_eq!(client.run(&format!("INCR {key}")), "1");
    assert!(
        fleet
            .ctl_fails(&words("slots move --range 5-9000 --to b"))
            .contains("wait for it, or cancel it")
    );
    assert_eq!(estate.slots("cancel"), "cancelled 1 moves\n");
    slow.process.signal(Signal::SIGCONT);
    assert_eq!(slow.client().run(&format!("INCR {key}")), "2");
    estate.assert_placed(|_| false);

    estate.begin_paused(HALF, "b");
    assert!(fleet.ctl_fails(&words("slots cancel")).contains("may have left"));
}
