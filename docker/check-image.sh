#!/bin/sh
# Build the image without a container engine, and reconstruct in it on two ranks as an ordinary
# user. Run it as root on Debian, from the project's root. It takes a few minutes and 6 GB in /tmp.
set -eu

scripts/system-packages.sh mmdebstrap buildah
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
build() { buildah --root "$work/storage" --runroot "$work/run" --storage-driver vfs "$@"; }

mmdebstrap --quiet --variant=minbase --include=ca-certificates trixie "$work/root.tar"
base=$(build from scratch)
build add --quiet "$base" "$work/root.tar" /
build commit --quiet --rm "$base" localhost/base

# The host's certificates are lent to the build, and stay out of the image.
cp /etc/ssl/certs/ca-certificates.crt "$work/certificates.crt"
printf '[global]\ncert = /run/host/certificates.crt\n' >"$work/pip.conf"
build bud --isolation chroot --pull-never --build-arg BASE=localhost/base \
    --volume "$work/certificates.crt:/run/host/certificates.crt:ro" \
    --volume "$work/pip.conf:/etc/pip.conf:ro" \
    --file docker/Dockerfile --tag localhost/nls-fem .

install -d -o 1234 -g 1234 "$work/case"
container=$(build from --pull-never localhost/nls-fem)
inside() { build run --isolation chroot --user 1234:1234 --volume "$work/case:/case" "$container" "$@"; }
inside nls-fem --version
inside nls-fem init .
inside timeout 600 mpiexec -n 2 nls-fem run case.toml
test "$(stat -c %u "$work/case/case-results/report.png")" = 1234
echo "The image works."
