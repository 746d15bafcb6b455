# shellcheck shell=bash
# Installs Prometheus under target/tools, and checks the alert rules. Source tools.sh first.

need_prometheus() {
    need_deb prometheus prometheus promtool
}

lint_prometheus() {
    need_prometheus
    promtool check rules "$ROOT"/packaging/prometheus/respool{,-fleet}.rules.yml
    promtool test rules "$ROOT/packaging/prometheus/respool.rules.test.yml"
}
