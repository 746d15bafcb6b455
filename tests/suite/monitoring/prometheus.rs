//! Prometheus's own tools read the metrics and the alert rules.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use respool_tests::artifacts::workspace;
use respool_tests::process::{Port, Process, program};
use respool_tests::{Proxy, Redis, wait_until};
use serde_json::Value as Json;

use super::{ADMIN, Page, log_in, tenant};

const LISTENERS: &str = "[[listener]]\naddress = '127.0.0.1:0'\n\
                         [[listener]]\naddress = '127.0.0.1:0'\nprotocol = 'metrics'";

fn shipped(name: &str) -> PathBuf {
    workspace().join("packaging/prometheus").join(name)
}

fn promtool(words: &[&str]) -> Command {
    let mut command = Command::new(program("promtool"));
    command.args(words).env("NO_PROXY", "127.0.0.1");
    command
}

#[track_caller]
fn assert_passes(command: &mut Command) {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{text}");
}

/// A tenant whose traffic brings every family about.
fn busy_tenant() -> String {
    let limits = "rate_limit = 1000\nbyte_limit = '1MiB'\nquota = '1GiB'\nmax_connections = 9";
    tenant("büro", &format!("{limits}\ncompression = {{ codec = 'lz4' }}"))
        .replace(".büro]", ".'büro']")
}

#[test]
fn the_rules_pass_their_unit_tests() {
    assert_passes(promtool(&["check", "rules"]).arg(shipped("respool.rules.yml")));
    assert_passes(promtool(&["test", "rules"]).arg(shipped("respool.rules.test.yml")));
}

#[test]
fn the_page_is_valid_and_agrees_with_the_rules_and_the_manual() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config(ADMIN).config(&busy_tenant()).start();
    let set = format!("SET k {}", "x".repeat(1000));
    log_in(&proxy, "büro").pipeline(&[&set, "LPUSH k x", "UPGRADE"]);
    let page = Page::when(&mut log_in(&proxy, "admin"), "info", |info| info == 1).0;
    let file = proxy.dir.path().join("page");
    fs::write(&file, &page).unwrap();
    assert_passes(promtool(&["check", "metrics"]).stdin(File::open(file).unwrap()));

    let rules = fs::read_to_string(shipped("respool.rules.yml")).unwrap();
    let words = rules.split(|it: char| it != '_' && !it.is_alphanumeric());
    for name in words.filter(|word| word.starts_with("respool_")) {
        assert!(page.contains(&format!("\n{name}")), "the rules use {name}");
    }
    let manual = fs::read_to_string(workspace().join("docs/monitoring.md")).unwrap();
    for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()) {
        assert!(manual.contains(name), "the manual lacks {name}");
    }
}

#[test]
fn a_real_prometheus_scrapes_the_counts_through_an_upgrade() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config(&busy_tenant()).listeners(LISTENERS).start();
    let (dir, port) = (proxy.dir.path(), Port::claim());
    let config = format!(
        "global: {{scrape_interval: 500ms, evaluation_interval: 500ms}}\nrule_files: [{:?}]\n\
         scrape_configs: [{{job_name: respool, static_configs: [{{targets: ['{}']}}]}}]",
        shipped("respool.rules.yml"),
        proxy.addresses[1]
    );
    fs::write(dir.join("prometheus.yml"), config).unwrap();
    let address = format!("127.0.0.1:{}", port.number);
    let mut command = Command::new(program("prometheus"));
    command.current_dir(dir).args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    let _server =
        Process::spawn(command.args(["--web.listen-address", &address]).stderr(Stdio::null()));
    let wait_for = |query: &str, value: &str| {
        wait_until(&format!("{query} is {value}"), || {
            let words = ["query", "instant", "-o", "json", &format!("http://{address}"), query];
            let output = promtool(&words).output().unwrap().stdout;
            serde_json::from_slice::<Json>(&output).is_ok_and(|it| it[0]["value"][1] == value)
        });
    };

    let mut client = log_in(&proxy, "büro");
    client.pipeline(&["GET k"; 120]);
    wait_for(r#"respool_requests_total{tenant="büro",command="get"}"#, "120");
    proxy.upgrade();
    client.pipeline(&["GET k"; 80]);
    wait_for(r#"respool_tenant_duration_seconds_count{tenant="büro"}"#, "200");
    wait_for("sum(resets(respool_requests_total[1h]))", "0");
    let _nearly_all = [(); 8].map(|()| log_in(&proxy, "büro"));
    wait_for(r#"ALERTS{alertname="RespoolTenantNearConnectionLimit"}"#, "1");
}
