# shellcheck shell=sh
# Sets cpu and target for the image architecture in $1, and the compiler if that is not this machine's.
case $1 in
  amd64) cpu=x86_64 ;;
  arm64) cpu=aarch64 ;;
  *) echo "The architecture must be amd64 or arm64, and not '$1'." >&2; exit 1 ;;
esac
target=$cpu-unknown-linux-gnu
if [ "$cpu" != "$(uname -m)" ]; then
  export TARGET_CC="$cpu-linux-gnu-gcc"
  export "CARGO_TARGET_$(echo "$target" | tr 'a-z-' 'A-Z_')_LINKER=$TARGET_CC"
fi
