//! The cost of a GET over HTTP, beside webdis.

use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use respool_tests::process::{Port, Process, find_program};
use respool_tests::{Authority, Proxy, Redis, wait_until};
use tempfile::TempDir;

use crate::machine::{OneCore, cpu_time_ns};
use crate::measure::{CLIENTS, Measurement, PASSWORD, Rounds, medians};
use crate::peers::workload::VALUE_BYTES;
use crate::report::{Table, figure};

struct Server {
    name: &'static str,
    url: String,
    process: u32,
}

pub fn run(rounds: Rounds) -> Result<()> {
    let Some(wrk) = find_program("wrk") else {
        println!("\n### REST\n\nNot measured: no `wrk` on PATH.");
        return Ok(());
    };
    let _core = OneCore::pin()?;
    eprintln!("rest: starting the servers");
    // webdis speaks to one server only.
    let (redis, authority, dir) = (Redis::start(), Authority::create(), TempDir::new()?);
    redis.client().ok(&format!("SET key {}", "x".repeat(VALUE_BYTES)));
    let identity = authority.issue("localhost");
    let listener = "[[listener]]\naddress = '127.0.0.1:0'\nprotocol = 'http'\n";
    let listeners = format!(
        "{listener}{listener}tls = {{ cert = '{}', key = '{}' }}",
        identity.cert, identity.key
    );
    let tenant = format!("[tenants.web]\npassword = '{PASSWORD}'");
    let proxy = Proxy::to(&[redis.address()])
        .config(&tenant)
        .listeners(&listeners)
        .workers(1)
        .upgrades(false)
        .start();

    let port = Port::claim();
    let webdis = find_program("webdis")
        .map(|program| start_webdis(&program, &redis, &port, dir.path()))
        .transpose()?;
    let server = |name, url, process: &Process| Server { name, url, process: process.id() };
    let theirs =
        webdis.iter().map(|it| server("webdis", format!("http://127.0.0.1:{}", port.number), it));
    let servers = Vec::from_iter(theirs.chain([
        server("respool", format!("http://{}", proxy.addresses[0]), &proxy.process),
        server("respool, TLS", format!("https://{}", proxy.addresses[1]), &proxy.process),
    ]));

    let mut runs = Vec::from_iter(servers.iter().map(|_| Vec::new()));
    for round in 0..usize::from(rounds.rounds) {
        for index in (0..servers.len()).map(|turn| (round + turn) % servers.len()) {
            let server = &servers[index];
            runs[index].push(measure(&wrk, server, &redis, rounds.seconds).context(server.name)?);
        }
    }
    let missing = if webdis.is_some() { "none" } else { "webdis (not on PATH)" };
    println!(
        "\n### REST\n\nEverything on one core, one worker, {CLIENTS} connections of `wrk`. Medians of \
         {} runs. Missing: {missing}.",
        rounds.rounds
    );
    let mut table = Table::new("GET of 430 bytes", servers.iter().map(|it| it.name.into()));
    let mut row = |label, value| table.row(label, medians(&runs, value).into_iter().map(figure));
    row("CPU µs per request", |run| run.cpu_us);
    row("requests a second", |run| run.requests_per_second);
    row("p99 in ms", |run| run.p99_ms);
    table.print();
    Ok(())
}

fn start_webdis(program: &Path, redis: &Redis, port: &Port, dir: &Path) -> Result<Process> {
    let config = format!(
        r#"{{"redis_host": "127.0.0.1", "redis_port": {}, "http_host": "127.0.0.1", "http_port": {},
            "threads": 1, "daemonize": false, "verbosity": 0, "logfile": "log"}}"#,
        redis.port.number, port.number
    );
    fs::write(dir.join("webdis.json"), config)?;
    let process = Process::spawn(
        Command::new(program).arg("webdis.json").current_dir(dir).stderr(Stdio::null()),
    );
    wait_until("webdis listens", || TcpStream::connect(("127.0.0.1", port.number)).is_ok());
    Ok(process)
}

fn measure(wrk: &Path, server: &Server, redis: &Redis, seconds: f64) -> Result<Measurement> {
    let mut command = Command::new(wrk);
    command.args(["--threads", "1", "--latency", "--connections", &CLIENTS.to_string()]);
    command.args(["--duration", &seconds.ceil().to_string()]);
    command.args(["--header", &format!("Authorization: Bearer web:{PASSWORD}")]);
    let (hits_before, cpu_before_ns) =
        (redis.info("keyspace_hits").parse::<f64>()?, cpu_time_ns(server.process)?);
    let output = command.arg(format!("{}/GET/key", server.url)).output()?;
    let cpu_ns = cpu_time_ns(server.process)? - cpu_before_ns;
    let report = String::from_utf8_lossy(&output.stdout);
    ensure!(output.status.success() && !report.contains("Non-2xx"), "wrk failed:\n{report}");

    let word = |mark: &str, index: usize| {
        let line = report
            .lines()
            .find(|line| line.trim().starts_with(mark) || line.contains(&format!(" {mark} ")));
        line.and_then(|line| line.split_whitespace().nth(index))
            .with_context(|| format!("no {mark} in:\n{report}"))
    };
    let requests: f64 = word("requests in", 0)?.parse()?;
    let hits = redis.info("keyspace_hits").parse::<f64>()? - hits_before;
    ensure!(hits >= requests, "Redis served only {hits} of {requests} requests");
    let p99 = word("99%", 1)?;
    let (number, unit) = p99.split_at(p99.find(char::is_alphabetic).unwrap_or(0));
    let ms_per_unit = match unit {
        "us" => 1e-3,
        "ms" => 1.0,
        _ => 1e3,
    };
    Ok(Measurement {
        cpu_us: cpu_ns as f64 / 1e3 / requests,
        requests_per_second: word("Requests/sec:", 1)?.parse()?,
        p99_ms: number.parse::<f64>()? * ms_per_unit,
    })
}
