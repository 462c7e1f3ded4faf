#!/bin/sh
# Install the Debian or Ubuntu packages that are missing: a C compiler for the forms and kernels,
# and the libraries that Gmsh's wheel links to. Arguments name further packages.
set -eu

wanted="gcc libc6-dev python3-dev python3-venv ca-certificates libgomp1 libglu1-mesa libgl1
libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1 libxinerama1 libx11-6 $*"

if ! command -v apt-get >/dev/null; then
    echo "No apt-get here. Make sure that you have the equivalents of:" $wanted >&2
    exit 0
fi
missing=""
for package in $wanted; do
    dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q "ok installed" ||
        missing="$missing $package"
done
[ -n "$missing" ] || exit 0

echo "Installing:$missing"
if [ "$(id -u)" = 0 ]; then as_root=""; else as_root="sudo"; fi
$as_root apt-get update -qq
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing
