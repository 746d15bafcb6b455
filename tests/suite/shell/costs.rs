//! What requests and connections cost, where that can be counted and need not be timed.

use std::fs;

use respool_tests::{Client, Cluster, Proxy, Redis, artifacts, wait_until};

#[test]
fn simple_commands_allocate_nothing() {
    let cluster = Cluster::start();
    let tenant =
        "[tenants.a]\npassword = 'pw'\nnamespace = 'a'\nkeys = ['k*']\nrate_limit = 10000000";
    for (config, login) in [("", "PING"), (tenant, "AUTH a pw")] {
        let builder = Proxy::to(&cluster.addresses()).config(config).workers(1).upgrades(false);
        let file = builder.dir.path().join("count");
        fs::write(&file, [0; 8]).unwrap();
        let preload =
            format!("LD_PRELOAD={}", artifacts::built("librespool_counting.so").display());
        let proxy = builder
            .through(&["env", &preload, &format!("RESPOOL_TEST_COUNT={}", file.display())])
            .start();
        let allocations = || u64::from_ne_bytes(fs::read(&file).unwrap().try_into().unwrap());
        let mut client = proxy.client();
        assert!(!client.run(login).is_error() && allocations() > 0);

        let set = format!("SET k1 {}", "x".repeat(430));
        let lines = [&set, "GET k1", "GET k2", "INCR k3", "HGET k4 f", "MGET k1 k2 k3 k5", "PING"];
        // The clock's upkeep allocates a little, however many requests there are. Even one
        // allocation for each kind of command, or for each pipeline, would make 500.
        wait_until("a run makes next to no allocation", || {
            let before = allocations();
            for _ in 0..500 {
                assert!(!client.pipeline(&lines).iter().any(|reply| reply.is_error()));
            }
            allocations() - before < 250
        });
    }
}

#[test]
fn a_lone_mget_is_one_request_for_each_plain_server() {
    let servers = [Redis::start(), Redis::start()];
    let [a, b] = servers.each_ref().map(Redis::address);
    let groups = format!(
        "[{{ nodes = ['{a}'], slots = '0-8191' }}, {{ nodes = ['{b}'], slots = '8192-16383' }}]"
    );
    let proxy = Proxy::builder().config(&format!("[pools.main]\ngroups = {groups}")).start();
    let (mut client, keys) = (proxy.client(), String::from_iter((0..50).map(|n| format!(" k{n}"))));
    // Until the links are up, it goes slot by slot.
    wait_until("each server is asked once", || {
        let before = servers.each_ref().map(|server| server.calls("mget") + 1);
        assert_eq!(client.run(&format!("MGET{keys}")).items().len(), 50);
        servers.each_ref().map(|server| server.calls("mget")) == before
    });
}

#[test]
fn an_idle_connection_keeps_no_buffer_after_a_large_value() {
    const CONNECTIONS: usize = 300;
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).start();
    let value = "x".repeat(100_000);
    let use_one = |_| {
        let mut client = proxy.client();
        assert!(client.call(&["SET", "k", &value]) == "OK" && client.run("GET k").text() == value);
        client
    };
    let _clients: Vec<Client> = (0..CONNECTIONS).map(use_one).collect();
    wait_until("no buffer is in use", || proxy.status()["buffered_bytes"] == 0);
}

#[test]
fn workers_are_pinned_to_the_cpus_that_the_config_names() {
    let allowed = |status: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
        line.unwrap().trim().to_owned()
    };
    let ours = allowed(&fs::read_to_string("/proc/self/status").unwrap());
    let (first, last) =
        (ours.split([',', '-']).next().unwrap(), ours.rsplit([',', '-']).next().unwrap());
    let redis = Redis::start();
    let proxy =
        Proxy::to(&[redis.address()]).shell(&format!("worker_cpus = [{last}, {first}]")).start();
    for (worker, cpu) in [("worker-0", last), ("worker-1", first)] {
        wait_until("the worker is on its CPU", || {
            let tasks = fs::read_dir(format!("/proc/{}/task", proxy.process.id())).unwrap();
            let mut statuses =
                tasks.flat_map(|task| fs::read_to_string(task.unwrap().path().join("status")));
            statuses.any(|status| status.contains(worker) && allowed(&status) == cpu)
        });
    }

    let refusal = |from: &str, to| {
        proxy.edit_config(from, to);
        String::from_utf8(proxy.command_line(&["--check"]).stderr).unwrap()
    };
    assert!(
        refusal("workers = 2", "workers = 3").contains("worker_cpus names 2 CPUs for 3 workers")
    );
    assert!(
        refusal("worker_cpus = [", "worker_cpus = [99999, ").contains("may not run on CPU 99999")
    );
}
