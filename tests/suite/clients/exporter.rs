//! Prometheus's redis_exporter reads the proxy as it would one server.

use std::io::{Read, Write};
use std::net::TcpStream;

use respool_tests::eventually;
use respool_tests::process::{PATIENCE, Port};

use super::program::{Program, tool};
use super::{Deployment, Setup};

fn scrape(address: &str) -> String {
    let mut stream = eventually("the exporter listens", || TcpStream::connect(address).ok());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut page = String::new();
    stream.read_to_string(&mut page).unwrap();
    page
}

#[track_caller]
fn metric(page: &str, name: &str) -> f64 {
    let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {name} in:\n{page}")).parse().unwrap()
}

fn check(setup: Setup) {
    let deployment = Deployment::start(setup);
    let mut client = deployment.proxy.client();
    for line in ["SET a 1", "SET b 2", "SET c 3 EX 1000"] {
        client.ok(line);
    }
    let port = Port::claim();
    let address = format!("127.0.0.1:{}", port.number);
    let arguments = ["--redis.addr", &deployment.url(), "--web.listen-address", &address];
    let exporter = Program::start(tool("prometheus-redis-exporter").args(arguments));

    for _ in 0..2 {
        let page = scrape(&address);
        assert_eq!(metric(&page, "redis_up"), 1.0);
        assert_eq!(metric(&page, r#"redis_exporter_last_scrape_error{err=""}"#), 0.0);
        assert_eq!(metric(&page, r#"redis_db_keys{db="db0"}"#), 3.0);
        assert_eq!(metric(&page, r#"redis_db_keys_expiring{db="db0"}"#), 1.0);
        assert_eq!(metric(&page, r#"redis_commands_total{cmd="set"}"#), 3.0);
        assert_eq!(metric(&page, "redis_config_maxmemory"), 0.0);
        assert!(metric(&page, "redis_connected_clients") >= 2.0);
        assert!(metric(&page, "redis_memory_used_bytes") > 0.0);
        assert!(page.contains(r#"role="master""#), "{page}");
        if setup == Setup::ClusterMode {
            assert_eq!(metric(&page, "redis_cluster_slots_ok"), 16384.0);
        }
        deployment.wait_for_upgrade();
    }
    assert!(!exporter.output().contains("level=error"), "{}", exporter.output());
}

#[test]
fn on_one_server() {
    check(Setup::Standalone);
}

#[test]
fn on_a_cluster() {
    check(Setup::Cluster);
}

#[test]
fn in_cluster_mode() {
    check(Setup::ClusterMode);
}
