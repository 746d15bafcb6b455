# shellcheck shell=bash
# Lints and type-checks the Lua that the logic and the plugins send to Redis. Source tools.sh first.

need_lua_linter() { need_deb 'lua5.1 lua-check lua-argparse lua-filesystem' lua5.1 luacheck; }

need_lua_checkers() {
    need_lua_linter
    [[ -x $TOOLS/bin/emmylua_check ]] && return 0
    say "Installing emmylua_check from crates.io into target/tools"
    CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --debug --locked --root "$TOOLS" emmylua_check@0.25.1
}

# A script is several files, so each is checked as its plugin's scripts.rs puts it together.
lint_lua() (
    need_lua_checkers
    folder=$(mktemp -d)
    trap 'rm -rf "$folder"' EXIT
    for plugin in longset counter; do
        cd "$ROOT/plugins/$plugin/src" || exit
        tr -d '\n' <scripts.rs | grep -oP 'script!\("[^"]*", \K[^)]*' | tr -d '",' |
            while read -ra parts; do
                (cd lua && cat "${parts[@]/%/.lua}") >"$folder/$plugin-${parts[-1]}.lua"
            done
    done
    cd "$ROOT/logic/src/migration/lua" || exit
    cp ../../leases/lease.lua {ticket,read,store,digest}.lua "$folder"
    for name in enter leave owed; do cat holders.lua "$name.lua" >"$folder/$name.lua"; done
    cd "$folder" || exit
    unpacked=$TOOLS/root/usr
    export LUA_PATH="$unpacked/share/lua/5.1/?.lua;$unpacked/share/lua/5.1/?/init.lua;;"
    LUA_CPATH="$unpacked/lib/$(uname -m)-linux-gnu/lua/5.1/?.so;;" \
        luacheck --quiet --std lua51 --read-globals redis struct cmsgpack KEYS ARGV -- ./*.lua
    cp "$ROOT"/scripts/lib/lua/{.emmyrc.json,redis.lua} .
    emmylua_check --warnings-as-errors .
)
