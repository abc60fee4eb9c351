# shellcheck shell=bash
# Helpers for the scripts that run real peers. Sourcing this creates the folder $work, and removes it on exit.

set -euo pipefail
repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=$(mktemp -d)
declare -A pid url
passed=0
cleanup_steps=()

clean_up() {
  local status=$? step name
  set +e
  for ((step = ${#cleanup_steps[@]} - 1; step >= 0; step--)); do eval "${cleanup_steps[step]}" 2>/dev/null; done
  for name in "${!pid[@]}"; do kill "${pid[$name]}" 2>/dev/null; done
  wait
  if ((status != 0)); then grep -E "WARN|ERROR|^vofs:|panic" "$work"/*.log | tail -n 40 >&2; fi
  rm -rf --one-file-system "$work"
  echo "$passed passed, $((status != 0)) failed"
}
trap clean_up EXIT

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

# check WHAT COMMAND...
check() {
  "${@:2}" || fail "$1"
  echo "ok: $1"
  passed=$((passed + 1))
}

# eventually SECONDS COMMAND...: succeeds as soon as the command does.
eventually() {
  local deadline=$((SECONDS + $1))
  until "${@:2}"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.1
  done
}

need_root() {
  ((EUID == 0)) || fail "$1: run this with sudo"
}

# Installs those of the named Debian packages that are missing.
need_packages() {
  local name missing=()
  for name; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null) == installed ]] || missing+=("$name")
  done
  if ((${#missing[@]})); then
    # Scripts may run in parallel, and apt fails if another instance is running.
    (
      flock 9
      apt-get update -qq
      DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
    ) 9</etc/apt
  fi
}

# Sets $VOFS to a release build, unless it names a binary already.
need_vofs() {
  if [[ -z ${VOFS:-} ]]; then
    cargo build --release --locked --manifest-path "$repo/Cargo.toml"
    VOFS=${CARGO_TARGET_DIR:-$repo/target}/release/vofs
  fi
}

# Without udev, only root may open /dev/fuse. The script must be in a mount namespace of its own.
open_fuse_to_all() {
  mkdir "$work/dev"
  mount -t tmpfs tmpfs "$work/dev"
  mknod -m 666 "$work/dev/fuse" c 10 229
  mount --bind "$work/dev/fuse" /dev/fuse
  umount --lazy "$work/dev"
}

# vofs HOME ARGUMENTS...
vofs() {
  "$VOFS" --home "$work/$1" "${@:2}"
}

# up HOME ARGUMENTS...: starts a peer, and sets pid[HOME] and url[HOME]. NETNS names a network namespace for it.
up() {
  : >"$work/$1.out"
  ${NETNS:+ip netns exec "$NETNS"} "$VOFS" --home "$work/$1" up "${@:2}" >"$work/$1.out" 2>>"$work/$1.log" &
  pid[$1]=$!
  eventually 60 grep -q '^ready: ' "$work/$1.out" || fail "peer $1 did not start"
  # shellcheck disable=SC2034 # for the sourcing script
  url[$1]=$(sed -n 's/^ready: //p' "$work/$1.out")
}

# down HOME: stops a peer with SIGTERM, and fails unless it exits cleanly.
down() {
  local stopping=${pid[$1]}
  unset "pid[$1]"
  kill -TERM "$stopping" && wait "$stopping"
}

# crash HOME
crash() {
  kill -KILL "${pid[$1]}"
  wait "${pid[$1]}" 2>/dev/null || true
  unset "pid[$1]"
}
