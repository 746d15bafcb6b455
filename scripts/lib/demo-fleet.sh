# shellcheck shell=bash disable=SC2154
# `scripts/demo --fleet`: etcd, two groups with a replica each, two proxies and a manager.

FLEET=(--etcd "http://127.0.0.1:$((PORT + 6))" --fleet demo)

start_fleet() {
    local port name peer=http://127.0.0.1:$((PORT + 7)) deadline=$((SECONDS + 30))
    start etcd etcd --data-dir "$dir/etcd" --listen-client-urls "${FLEET[1]}" \
        --advertise-client-urls "${FLEET[1]}" --listen-peer-urls "$peer" \
        --initial-advertise-peer-urls "$peer" --initial-cluster "default=$peer"
    for port in $((PORT + 2)) $((PORT + 4)); do
        start "redis-$port" redis-server --bind 127.0.0.1 --port "$port" --save '' --dir "$dir"
        await "$port" "$(basename "$dir")" CONFIG GET dir
        # A primary may be shut down, to see a failover.
        unset "logs[$!]"
        start "redis-$((port + 1))" redis-server --bind 127.0.0.1 --port $((port + 1)) --save '' \
            --dir "$dir" --dbfilename "$port.rdb" --replicaof 127.0.0.1 "$port"
    done
    cat >"$dir/fleet.toml" <<TOML
[pools.main]
groups = [
  { name = "a", nodes = ["127.0.0.1:$((PORT + 2))", "127.0.0.1:$((PORT + 3))"], slots = "0-8191" },
  { name = "b", nodes = ["127.0.0.1:$((PORT + 4))", "127.0.0.1:$((PORT + 5))"], slots = "8192-16383" },
]
TOML
    until grep -qs 'ready to serve' "$dir/etcd.log"; do
        check_processes
        ((SECONDS < deadline)) || die "etcd did not start within 30 seconds"
        sleep 0.1
    done
    target/release/respoolctl "${FLEET[@]}" config apply "$dir/fleet.toml" >/dev/null
    install_libraries
    port=$PORT
    for name in respool respool-2; do
        start "$name" target/release/respool "${FLEET[@]}" --listen "127.0.0.1:$port" \
            --logic "$dir/lib/librespool_logic.so" --state-dir "$dir/$name"
        await "$port" PONG PING
        port=$((port + 1))
    done
    start manager target/release/respoolctl "${FLEET[@]}" manager
}

print_fleet_guide() {
    local ctl cli=redis-cli
    [[ $users_redis_cli ]] || printf -v cli %q "$(command -v redis-cli)"
    printf -v ctl %q "$ROOT/target/release/respoolctl"
    cat <<TEXT

Two proxies listen on 127.0.0.1:$PORT and $((PORT + 1)), in front of the groups a and b.
Open the dashboard, and log in with an empty password: http://127.0.0.1:$DASHBOARD_PORT/

Paste these into another terminal.
  export RESPOOL_ETCD=${FLEET[1]} RESPOOL_FLEET=demo
  $ctl status

Change the config, and upgrade. One proxy tries each for ten seconds first:
  echo 'timeout = "2s"' >>$(printf %q "$dir/fleet.toml")
  $ctl config apply $(printf %q "$dir/fleet.toml")
  $ctl upgrade $(printf %q "$dir/lib/next.so")

Move slots under the traffic, then stop a primary and see its replica take over:
  $ctl slots move --pool main --range 0-4095 --to b
  $cli -p $((PORT + 2)) SHUTDOWN NOSAVE
  $ctl status

Ctrl-C stops everything. The first proxy's log follows.

TEXT
}
