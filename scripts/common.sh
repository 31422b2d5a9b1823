# shellcheck shell=bash
# SPDX-License-Identifier: Apache-2.0
#
# The prologue of every script: where things are, and how to fail.

set -euo pipefail
shopt -s inherit_errexit

# shellcheck disable=SC2034 # used by the scripts that source this file
{
	checkout=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
	cache=$(realpath -m "${XDG_CACHE_HOME:-$HOME/.cache}/plait")
}

# Debian keeps depmod and mkfs off an ordinary user's path.
[[ :$PATH: == *:/usr/sbin:* ]] || PATH+=:/usr/sbin:/sbin

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }

die() {
	say "$@"
	exit 2
}

need() {
	local tool
	for tool; do
		command -v "$tool" >/dev/null || die "$tool is missing: run scripts/install-deps test"
	done
}

as_root() {
	if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# lock FILE waits for FILE's lock and holds it until the script exits.
lock() {
	mkdir -p "$(dirname "$1")"
	exec 9>"$1"
	flock 9
}
