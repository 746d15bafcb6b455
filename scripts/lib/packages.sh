# shellcheck shell=bash
# What the tests of the packages need. Source tools.sh first.

need_packages() {
    need_deb dpkg dpkg dpkg-deb
    need_deb bsdutils script
}

# The maintainer scripts are POSIX sh.
lint_packages() {
    need_deb shellcheck shellcheck
    shellcheck "$ROOT"/packaging/hot-upgrade "$ROOT"/packaging/debian/{postinst,prerm,postrm}
}
