# shellcheck shell=bash
# Installs the browser and the checkers for the dashboard under target/tools. Source tools.sh first.

need_browser_packages() {
    # shellcheck source=scripts/lib/clients.sh
    source "$ROOT/scripts/lib/clients.sh"
    need_npm browser tests/browser 'Playwright, TypeScript, ESLint and Prettier'
}

# Chromium draws no text without a font, and with our own the page is laid out alike everywhere.
need_fonts() {
    local folder=$TOOLS/fonts
    [[ -f $folder/fonts.conf ]] && return 0
    have apt-get || return 0
    say "Installing two fonts from the system's packages into target/tools"
    unpack_debs "$folder" fonts-inter fonts-jetbrains-mono || die "cannot install the fonts"
    cat >"$folder/fonts.conf" <<'EOF'
<fontconfig>
  <dir prefix="relative">usr/share/fonts</dir>
  <cachedir prefix="xdg">fontconfig</cachedir>
</fontconfig>
EOF
}

need_chromium() {
    have chromium && return 0
    have apt-get || die "chromium is missing; install it with your system's package manager"
    say "Installing Chromium from the system's packages into target/tools"
    local tree=$TOOLS/chromium libraries
    libraries=$tree/usr/lib/$(uname -m)-linux-gnu
    libraries+=:$libraries/pulseaudio:$libraries/nss:$tree/lib/$(uname -m)-linux-gnu:$tree/usr/lib/chromium
    # The package's own launcher works only in /usr.
    if unpack_debs "$tree" chromium chromium-common &&
        LD_LIBRARY_PATH=$libraries "$tree/usr/lib/chromium/chromium" --version >/dev/null; then
        mkdir -p "$TOOLS/bin"
        printf '#!/usr/bin/env bash\nLD_LIBRARY_PATH=%q exec %q "$@"\n' "$libraries" \
            "$tree/usr/lib/chromium/chromium" >"$TOOLS/bin/chromium"
        chmod +x "$TOOLS/bin/chromium"
        return 0
    fi
    rm -rf "$tree"
    ((EUID == 0)) || die "Chromium does not run from target/tools; run: sudo apt-get install chromium"
    say "Chromium does not run from target/tools, so apt-get installs it for the whole system"
    apt-get -qq update
    DEBIAN_FRONTEND=noninteractive apt-get -qq install --yes --no-install-recommends chromium >/dev/null
}

need_browser() {
    need_browser_packages
    need_fonts
    need_chromium
}

lint_dashboard() {
    need_browser_packages
    local modules=$TOOLS/browser/node_modules
    (cd "$ROOT" && "$modules/.bin/prettier" --print-width 120 --log-level warn --check \
        ctl/assets/*.{js,ts} tests/browser/*.js)
    "$modules/.bin/tsc" --project "$ROOT/ctl/assets"
    (cd "$ROOT" && NODE_PATH=$modules "$modules/.bin/eslint" --max-warnings 0 \
        --config tests/browser/eslint.config.js ctl/assets tests/browser)
}
