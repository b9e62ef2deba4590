#!/bin/bash
# Usage: install-packages.sh GROUP...
# Installs those packages of the groups in packages.txt that are missing, through sudo if need be.
set -euo pipefail

say() {
	echo "install-packages: $*" >&2
}

is_installed() {
	local choice
	for choice in ${1//|/ }; do
		dpkg-query -W -f '${db:Status-Status}\n' "$choice" 2>/dev/null | grep -x installed >/dev/null && return
	done
	return 1
}

is_offered() {
	LC_ALL=C apt-cache policy "$1" | grep 'Candidate: [0-9]' >/dev/null
}

wanted=()
for group; do
	line=$(awk -v group="$group" '$1 == group { $1 = ""; printf "%s", $0 }' "$(dirname "$0")/packages.txt")
	read -ra packages <<<"$line"
	((${#packages[@]})) || { say "packages.txt has no group '$group'"; exit 2; }
	wanted+=("${packages[@]}")
done

if ! command -v apt-get >/dev/null; then
	say "this is not Debian or Ubuntu; going on as if you had the likes of: ${wanted[*]}"
	exit
fi

find_missing() {
	local package
	missing=()
	while read -r package; do
		is_installed "${package%\?}" && continue
		[[ $package != *\? ]] || is_offered "${package%\?}" || continue
		missing+=("${package%%[|?]*}")
	done < <(printf '%s\n' "${wanted[@]}" | sort -u)
}

find_missing
((${#missing[@]})) || exit 0

as_root=()
if ((EUID != 0)); then
	command -v sudo >/dev/null || { say "there is no sudo; as root, run: apt-get install ${missing[*]}"; exit 1; }
	as_root=(sudo)
fi
say "installing ${as_root[*]:+through sudo }the missing packages: ${missing[*]}"
apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
"${apt[@]}" update || say "some package lists could not be updated; trying with the others"
find_missing
"${apt[@]}" install -y --no-install-recommends "${missing[@]}"

# Debian starts a server as it installs it. The tests run their own copies, so leave no new port open.
declare -A units=([avahi-daemon]="avahi-daemon.socket avahi-daemon.service" [nginx]=nginx.service
	[openssh-server]="ssh.socket ssh.service")
[[ -d /run/systemd/system ]] || exit 0
for package in "${missing[@]}"; do
	for unit in ${units[$package]:-}; do
		say "turning off $unit, which came with $package"
		"${as_root[@]}" systemctl disable --now --quiet "$unit" || say "could not turn off $unit"
	done
done
