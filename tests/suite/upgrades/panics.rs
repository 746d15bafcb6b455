//! What a panic costs, and when it rolls an upgrade back.

use respool_tests::artifacts::{faulty, next_release};
use respool_tests::process::Signal;
use respool_tests::{Redis, wait_until};

use super::*;

fn upgraded_to(redis: &Redis, library: &[u8], shell: &str) -> Proxy {
    let mut proxy = quiet_proxy(&[redis.address()]).workers(1).shell(shell).start();
    proxy.expects_errors = true;
    let path = proxy.install("buggy.so", library);
    proxy.control(serde_json::json!({ "service": "upgrade", "path": path })).unwrap();
    proxy
}

fn cause_panic(proxy: &Proxy, command: &str) {
    let mut client = proxy.client();
    client.send(command);
    assert_eq!(client.read_to_end(), b"");
}

#[test]
fn a_panic_in_one_command_costs_only_its_client_and_three_roll_back() {
    let (newer, redis) = (next_release(), Redis::start());
    let proxy = upgraded_to(&redis, &newer, "");
    let (mut admin, load) = (proxy.client(), load_on(&proxy));
    for _ in 0..2 {
        cause_panic(&proxy, "ECHO panic");
        load.assert_progress();
    }
    assert_eq!(admin.run("INFO proxy").info_field("logic_panics"), "2");
    assert_eq!(generation(&proxy), 2);

    cause_panic(&proxy, "ECHO panic");
    wait_until("it has rolled back", || generation(&proxy) == 1);
    assert_eq!(admin.run("ECHO panic"), "panic");
    let history = admin.run("PROXY GENERATIONS");
    assert_eq!(history.items()[1]["cause"], "rolled back by the shell, after 3 panics");
    proxy.wait_for_log("a bug in ECHO");
    load.finish();
}

#[test]
fn panics_after_the_window_do_not_undo_an_upgrade() {
    let (newer, redis) = (next_release(), Redis::start());
    let proxy = upgraded_to(&redis, &newer, "rollback_window = '1ms'");
    load_on(&proxy).finish();
    for _ in 0..5 {
        cause_panic(&proxy, "ECHO panic");
    }
    // Changes run in order, so by its answer the panics have been weighed.
    proxy.reload().unwrap();
    assert_eq!((generation(&proxy), proxy.status()["logic_panics"].as_u64()), (2, Some(5)));
}

#[test]
fn a_panic_outside_a_command_closes_only_connections_with_work_in_flight() {
    let redis = Redis::start();
    let proxy = upgraded_to(&redis, &faulty("panic-on-boom"), "");
    let (mut idle, mut typing, mut busy) = (proxy.client(), proxy.client(), proxy.client());
    idle.ok("SELECT 3");
    idle.ok("SET k in-3");
    typing.write(b"*2\r\n$4\r\nECHO\r\n$4\r\nha");
    redis.process.signal(Signal::SIGSTOP);
    busy.send("GET k");
    wait_until("the request is in flight", || proxy.status()["held_buffers"] == 1);

    cause_panic(&proxy, "BOOM");
    redis.process.signal(Signal::SIGCONT);
    assert_eq!(busy.read_to_end(), b"");
    assert_eq!(idle.run("GET k"), "in-3");
    typing.write(b"lf\r\n");
    assert_eq!(typing.read(), "half");
    proxy.assert_no_buffers();
}

#[test]
fn a_build_that_panics_on_every_event_is_rolled_back_by_itself() {
    let redis = Redis::start();
    let mut proxy = quiet_proxy(&[redis.address()]).start();
    proxy.expects_errors = true;
    let mut idle = proxy.client();
    idle.ok("CLIENT SETNAME survivor");
    let path = proxy.install("broken.so", &faulty("always-panics"));
    assert!(proxy.command_line(&["upgrade", &path]).status.success());
    proxy.wait_for_log("\"rolled back\"");
    assert_eq!(idle.pipeline(&["CLIENT GETNAME", "INCR n"]), ["survivor", "1"]);
    assert_eq!(states(&mut idle), ["active", "rolled-back"]);
}

#[test]
fn a_build_that_cannot_park_is_left_by_force() {
    let redis = Redis::start();
    let proxy = upgraded_to(&redis, &faulty("panic-in-park"), "");
    let mut idle = proxy.client();
    idle.ok("SET k v");
    let refused = proxy.command_line(&["rollback"]);
    let message = String::from_utf8_lossy(&refused.stderr);
    assert!(
        !refused.status.success()
            && message.contains("a bug in park")
            && message.contains("--force"),
        "{message}"
    );

    assert!(proxy.command_line(&["rollback", "--force"]).status.success());
    assert_eq!((generation(&proxy), idle.run("GET k").to_string()), (1, "v".into()));
}
