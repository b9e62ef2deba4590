#!/bin/bash
# Installs SeaweedFS, the S3 server of the tests and the benchmark, from conda-forge into the user's cache.
set -euo pipefail

prefix=${XDG_CACHE_HOME:-$HOME/.cache}/stagefs/seaweedfs
if [[ -x $prefix/bin/weed ]] || command -v weed >/dev/null; then
	exit 0
fi
if ! command -v micromamba >/dev/null; then
	echo "$0: needs micromamba (https://mamba.readthedocs.io); or put SeaweedFS's weed on the PATH" >&2
	exit 1
fi
micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge seaweedfs
