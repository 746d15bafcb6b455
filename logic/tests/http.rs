//! The HTTP listeners in memory: for peers beyond loopback, and for input that is cut and damaged.

#[allow(dead_code, reason = "the simulation uses the rest")]
#[path = "simulation/host.rs"]
mod host;

use respool_abi::{ConnId, Event};

use self::host::Driver;

const REQUESTS: &[u8] = b"POST /pipeline HTTP/1.1\r\nHost: [::1]:80\r\nAuthorization: Bearer x\r\n\
    Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n\
    a;x=y\r\n[[\"ECHO\",\"\r\n13\r\n\\u00e9\"],[\"ECHO\",1]\r\n1\r\n]\r\n0\r\nT: u\r\n\r\n\r\n\
    HEAD /ping?a%20b HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer x\r\n\r\n\
    PUT http://localhost/echo HTTP/1.0\r\nAuthorization: Bearer x\r\nUpstash-Encoding: base64\r\n\
    Content-Length: 2\r\n\r\nab";

fn start(protocol: &str, swap_percent: u8) -> Driver {
    let config =
        format!("[[listener]]\nprotocol = '{protocol}'\n[pools.main]\nnodes = ['10.0.0.1:1']");
    Driver::new(&config, 0, swap_percent)
}

fn connect(driver: &mut Driver, peer: &str) -> ConnId {
    let conn = driver.host.accept(peer);
    driver.event(Event::Accepted { conn, open: 1 });
    conn
}

fn exchange<'a>(
    driver: &mut Driver,
    peer: &str,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> String {
    let conn = connect(driver, peer);
    for piece in pieces {
        driver.deliver(conn, piece);
        driver.end_turn();
    }
    let output = driver.host.take_output(conn);
    driver.break_conn(conn);
    assert!(driver.host.buffers.is_empty(), "a buffer has leaked");
    String::from_utf8(output).unwrap()
}

#[test]
fn protected_mode_is_answered_in_http_and_spares_the_metrics_listener() {
    let refusal = exchange(&mut start("http", 0), "192.0.2.1:9", [REQUESTS]);
    assert!(
        refusal.starts_with("HTTP/1.1 403 ") && refusal.contains("protected mode"),
        "{refusal}"
    );
    let probe =
        exchange(&mut start("metrics", 0), "192.0.2.1:9", [&b"GET /healthz HTTP/1.0\r\n\r\n"[..]]);
    assert!(probe.starts_with("HTTP/1.1 200 "), "{probe}");
}

#[test]
fn cuts_and_swaps_change_no_byte() {
    let whole = exchange(&mut start("http", 0), "127.0.0.1:9", [REQUESTS]);
    assert_eq!(whole.matches("HTTP/1.1 200 ").count(), 3, "{whole}");
    assert!(whole.contains(r#"[{"result":"é"},{"result":"1"}]"#) && whole.ends_with(r#""YWI="}"#));
    let mut driver = start("http", 100);
    for size in [1, 2, 3, 7, 50] {
        assert_eq!(exchange(&mut driver, "127.0.0.1:9", REQUESTS.chunks(size)), whole);
    }
}

#[test]
fn damaged_requests_cause_no_panic_leak_or_server_error() {
    let (mut driver, mut random) = (start("http", 0), fastrand::Rng::with_seed(7));
    let mut refused = 0;
    for _ in 0..5000 {
        let mut bytes = REQUESTS.to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            match random.u8(..3) {
                0 => bytes[at] = random.u8(..),
                1 => bytes.insert(at, REQUESTS[random.usize(..REQUESTS.len())]),
                _ => _ = bytes.remove(at),
            }
        }
        let output = exchange(&mut driver, "127.0.0.1:9", bytes.chunks(random.usize(1..400)));
        assert!(!output.contains("HTTP/1.1 5"), "{}: {output}", bytes.escape_ascii());
        refused += usize::from(output.contains("HTTP/1.1 4"));
    }
    assert!(refused > 2500, "only {refused} were refused");
}

#[test]
fn a_monitor_that_does_not_read_is_closed() {
    let mut driver = start("metrics", 0);
    let conn = connect(&mut driver, "192.0.2.1:9");
    for _ in 0..20_000 {
        driver.deliver(conn, b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n");
        driver.end_turn();
    }
    assert!(!driver.host.conns.contains_key(&conn));
    assert!((1 << 20..2 << 20).contains(&driver.host.take_output(conn).len()));
}
