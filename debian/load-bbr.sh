#!/bin/sh
# The postinst of each package. modules-load.d takes effect only at the next boot.
set -e

if [ "$1" = configure ] && [ -z "${DPKG_ROOT:-}" ] && command -v modprobe >/dev/null; then
	modprobe --quiet tcp_bbr || true
fi

#DEBHELPER#
