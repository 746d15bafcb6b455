//! `upgrade` and `rollback` for a fleet.

use std::fs;

use respool_tests::process::Signal;
use respool_tests::{CountingLoad, Fleet, Redis, artifacts, wait_until};
use serde_json::json;

use super::{PATIENT, assert_has};
use crate::following::pool_of;

#[test]
fn a_bad_library_stops_at_the_canary_and_a_good_one_reaches_all() {
    let server = Redis::start();
    let fleet = Fleet::start(&pool_of(&server));
    let start = |()| fleet.join(fleet.proxy_builder().shell(PATIENT).upgrades(false));
    let [mut canary, other] = [(); 2].map(start);
    canary.expects_errors = true;
    let load = CountingLoad::start(vec![canary.client(), other.client()], &["n"]);
    let first = canary.status()["logic_sha256"].clone();
    let is_undone = || [&canary, &other].iter().all(|it| it.status()["logic_sha256"] == first);
    let install = |bytes: &[u8]| {
        fs::write(fleet.dir.path().join("next.so"), bytes).unwrap();
        for proxy in [&canary, &other] {
            proxy.install("next.so", bytes);
        }
    };
    let upgrade = ["upgrade", "next.so", "--canary", canary.address()];
    let with = |flag| [&upgrade[..], &[flag]].concat();

    install(&artifacts::faulty("deaf-agent"));
    let printed = fleet.ctl_fails(&[&with("--watch=100ms")[..], &["--timeout=3s"]].concat());
    assert_has(&printed, "fell silent");
    assert!(is_undone());

    install(&artifacts::faulty("refuses-ping"));
    let wrong = format!("--sha256={}", "0".repeat(64));
    assert_has(&fleet.ctl_fails(&with(&wrong)), "upgrade refused");
    let (mut running, mut client) = (fleet.spawn(&with("--watch=1h")), canary.client());
    wait_until("the errors are noticed", || {
        (0..200).for_each(|_| drop(client.run("PING")));
        running.process.exit_status().is_some()
    });
    assert_has(&running.log(), "got ERR errors");
    assert!(is_undone() && other.status()["upgrades_ok"] == 0);

    install(&[&fs::read(artifacts::logic()).unwrap()[..], b"\n"].concat());
    let mut running = fleet.spawn(&with("--watch=1h"));
    wait_until("the canary runs it", || !is_undone());
    running.process.signal(Signal::SIGINT);
    assert!(!running.process.wait().success() && is_undone());

    fleet.ctl(&with("--watch=300ms"));
    for status in [canary.status(), other.status()] {
        assert!(status["logic_sha256"] != first && status["logic_on_probation"] == false);
    }
    // An upgrade that is undone leaves the way back as it was.
    let second = canary.status()["logic_sha256"].clone();
    install(&[&fs::read(artifacts::logic()).unwrap()[..], b"\n\n"].concat());
    let mut running = fleet.spawn(&with("--watch=1h"));
    wait_until("the canary runs it", || canary.status()["logic_sha256"] != second);
    running.process.signal(Signal::SIGINT);
    assert!(!running.process.wait().success());
    fleet.ctl(&["rollback"]);
    assert!(is_undone());

    other.control(json!({ "service": "upgrade", "path": other.install("own.so", &[&fs::read(artifacts::logic()).unwrap()[..], b"\n"].concat()) })).unwrap();
    let troubles = || super::status(&fleet)["troubles"].to_string();
    wait_until("status names it", || troubles().contains("different libraries"));
    load.finish();
}
