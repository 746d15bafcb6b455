//! SIGTERM.

use respool_tests::process::Signal;
use respool_tests::{Client, Proxy, Redis, wait_until};

#[test]
fn work_in_flight_is_finished_and_nothing_is_left_behind() {
    let redis = Redis::start();
    let listeners = "[[listener]]\naddress = '127.0.0.1:0'\n[[listener]]\naddress = 'unix:s.sock'";
    let mut proxy = Proxy::to(&[redis.address()])
        .listeners(listeners)
        .shell("stop_timeout = '10m'")
        .upgrades(false)
        .start();
    let [mut idle, mut blocked, mut subscribed, mut queuing, mut working] =
        [(); 5].map(|()| proxy.client());
    blocked.send("BLPOP q 0");
    subscribed.run("SUBSCRIBE news");
    assert_eq!(queuing.pipeline(&["MULTI", "SET abandoned 1"]), ["OK", "QUEUED"]);
    wait_until("it blocks", || redis.info("blocked_clients") == "1");
    working.ok("SET n 1");
    wait_until("only BLPOP and MULTI are held", || proxy.status()["held_buffers"] == 2);
    redis.process.signal(Signal::SIGSTOP);
    working.write(b"INCR n\r\nINCR n\r\n");
    wait_until("it is in flight", || proxy.status()["held_buffers"] == 4);

    proxy.process.signal(Signal::SIGTERM);
    for client in [&mut idle, &mut blocked, &mut subscribed, &mut queuing] {
        assert_eq!(client.read_to_end(), b"");
    }
    assert!(Client::try_connect(proxy.address()).is_err());
    redis.process.signal(Signal::SIGCONT);
    assert_eq!(working.read_to_end(), b":2\r\n:3\r\n");
    assert!(proxy.process.wait().success());
    assert_eq!(redis.client().run("EXISTS abandoned"), "0");
    for name in ["s.sock", "state/control.sock", "state/libraries"] {
        assert!(!proxy.dir.path().join(name).exists(), "{name}");
    }
}

#[test]
fn a_stuck_backend_holds_the_exit_up_only_until_the_timeout() {
    let redis = Redis::start();
    let mut proxy =
        Proxy::to(&[redis.address()]).shell("stop_timeout = '200ms'").upgrades(false).start();
    let mut client = proxy.client();
    client.ok("SET k v");
    redis.process.signal(Signal::SIGSTOP);
    client.send("GET k");
    wait_until("it is in flight", || proxy.status()["held_buffers"] == 1);
    proxy.process.signal(Signal::SIGTERM);
    assert!(proxy.process.wait().success());
    assert!(proxy.log().contains("stopped at stop_timeout"));
}
