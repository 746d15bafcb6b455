//! What causes no failover. In each test the group `high` does fail over, later, which shows that
//! the manager has had its chance.

use std::fs::{self, File};

use respool_tests::process::{Process, Signal};
use respool_tests::{CountingLoad, artifacts};

use super::*;

#[test]
fn one_proxy_that_is_cut_off_causes_nothing() {
    let ((primary, replica), (mut doomed, heir)) = (pair(), pair());
    primary.client().ok("CONFIG SET repl-ping-replica-period 1");
    let named = format!("localhost:{}", primary.port.number);
    let config = pool(&[named.clone(), replica.address()], &addresses(&[&doomed, &heir]));
    let fleet = Fleet::start(&(config + "timeout = '30s'"));
    // With this resolver no name has an address.
    let preload = format!("LD_PRELOAD={}", artifacts::resolver().display());
    let names = format!("RESPOOL_TEST_NAMES={}", fleet.dir.path().display());
    let cut_off = fleet.join(fleet.proxy_builder().through(&["env", &preload, &names]));
    let (mut well, mut manager) = (fleet.proxy(), fleet.manager(&["--lease", "1h"]));
    wait_until_settled(&fleet, "low", &primary);
    wait_until_settled(&fleet, "high", &doomed);
    wait_until_reported(&fleet, &cut_off, &named);
    CountingLoad::start(vec![well.client()], &["{b}"]).finish();

    // Now it is all of the fleet, but the manager still reaches the primary.
    well.process.signal(Signal::SIGTERM);
    well.process.wait();
    wait_until("one proxy is left", || fleet.stored("proxies/").len() == 1);
    doomed.process.kill();
    write_eventually(&cut_off, "SET a 1");

    // Now the manager is cut off with it, but the replica still hears from the primary.
    manager.process.signal(Signal::SIGTERM);
    manager.process.wait();
    let (log, mut command) = (fleet.write("manager.log", ""), fleet.command(&["manager"]));
    command.envs([&preload, &names].map(|pair| pair.split_once('=').unwrap()));
    let _manager = Process::spawn(command.stderr(File::create(&log).unwrap()));
    wait_until("the manager holds back", || {
        fs::read_to_string(&log).unwrap().contains("still hears from it")
    });
    assert_eq!(Vec::from_iter(failovers(&fleet).iter().map(|it| &it["group"])), ["high"]);
    assert_eq!(primaries(&fleet)["groups"]["low"], named);
    assert_eq!(replica.info("role"), "slave");
}

#[test]
fn a_primary_that_answers_with_errors_is_not_dead() {
    let ((primary, replica), (mut doomed, mut heir)) = (pair(), pair());
    let spare = doomed.start_replica();
    spare.client().ok("CONFIG SET replica-priority 0");
    let config = pool(&addresses(&[&primary, &replica]), &addresses(&[&doomed, &heir, &spare]));
    let fleet = Fleet::start(&(config + "timeout = '30s'\nrefresh = '500ms'"));
    let (proxy, manager) = (fleet.proxy(), fleet.manager(&[]));
    wait_until_settled(&fleet, "low", &primary);
    wait_until_settled(&fleet, "high", &doomed);

    let mut admin = primary.client();
    admin.ok("CONFIG SET requirepass changed busy-reply-threshold 10");
    admin.run("CLIENT KILL TYPE normal");
    // The manager is locked out now, and its copies of the user may still let the proxy in.
    for user in admin.run("ACL USERS").items().iter().filter(|user| **user != "default") {
        admin.call(&["ACL", "DELUSER", user.text()]);
    }
    // Its log has only the first cause, which may be the broken link.
    wait_until("the proxy is turned away", || {
        fleet.report_of(&proxy)["turned_away"].to_string().contains(&primary.address())
    });
    manager.wait_for("NOAUTH");
    doomed.process.kill();
    write_eventually(&proxy, "SET a 1");
    assert_eq!(fleet.report_of(&proxy)["unreachable"]["main"], Json::from([doomed.address()]));

    admin.call(&["CONFIG", "SET", "requirepass", ""]);
    admin.write(&respool_tests::encode(&["EVAL", "while true do end", "0"]));
    manager.wait_for("BUSY");
    primary.client().ok("SCRIPT KILL");
    assert!(admin.read().is_error());

    let mut loader = primary.client();
    loader.ok("DEBUG POPULATE 100000");
    loader.ok("CONFIG SET key-load-delay 1000 loading-process-events-interval-bytes 1024");
    loader.send("DEBUG RELOAD");
    wait_until("it is loading", || primary.info("loading") == "1");
    primary.client().run("CLIENT KILL TYPE normal");
    proxy.wait_for_log("LOADING");
    spare.wait_until_in_step(&heir);
    wait_until("the manager has its new stream", || {
        fleet.stored("lineage/main/")["high"]["stream"] == heir.info("master_replid")
    });
    spare.client().ok("CONFIG SET replica-priority 1");
    heir.process.kill();
    write_eventually(&proxy, "SET a 2");
    let unreachable = fleet.report_of(&proxy)["unreachable"]["main"].to_string();
    assert!(!unreachable.contains(&primary.address()), "{unreachable}");
    primary.client().ok("CONFIG SET key-load-delay 0");
    write_eventually(&proxy, "SET b 1");
    assert_eq!((failovers(&fleet).len(), replica.info("role").as_str()), (2, "slave"));
}

#[test]
fn a_pool_can_opt_out() {
    let ((mut primary, replica), (mut doomed, heir)) = (pair(), pair());
    let group = |servers: &[&Redis]| {
        let nodes = addresses(servers);
        format!(
            "timeout = '30s'\ngroups = [{{ name = 'all', nodes = {nodes:?}, slots = '0-16383' }}]"
        )
    };
    let config = format!(
        "[routing]\npool = 'main'\nroutes = {{ a = 'other' }}\n[pools.other]\n{}\n[pools.main]\n{}\n",
        group(&[&doomed, &heir]),
        group(&[&primary, &replica]),
    );
    let fleet = Fleet::start(&config);
    let (proxy, manager) = (fleet.proxy(), fleet.manager(&[]));
    wait_until_settled(&fleet, "all", &primary);
    manager.wait_for("pool other, group all: the primary is");
    fleet.apply(&(config + "failover = false"));
    wait_until("the record is empty", || primaries(&fleet)["groups"] == serde_json::json!({}));

    primary.process.kill();
    wait_until_reported(&fleet, &proxy, &primary.address());
    doomed.process.kill();
    write_eventually(&proxy, "SET a 1");
    assert_eq!(replica.info("role"), "slave");
    replica.client().ok("REPLICAOF NO ONE");
    write_eventually(&proxy, "SET b 1");

    let mut alone = Proxy::to(&[heir.address()]).start();
    alone.expects_errors = true;
    alone.edit_config("[pools.main]", "[pools.main]\nfailover = true");
    let refusal = alone.reload().unwrap_err();
    assert!(refusal.contains("this key is for proxies of a fleet"), "{refusal}");
}
