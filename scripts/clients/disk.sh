# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# What the owner does with its disk: the order of syncs, a full disk and an unplugged one.

# Traces ada's peer through one PUT that replaces a file, and names its steps in order.
steps_of_a_put() {
  local trace=$work/trace tracer
  answers 201 bob "${url[a]}$folder/traced" -T "$work/password"
  strace -f -yy -e trace=fsync,fdatasync,renameat,renameat2,write,writev,sendto -o "$trace" -p "${pid[a]}" 2>"$work/tracer" &
  tracer=$!
  eventually 10 grep -q attached "$work/tracer"
  status bob "${url[a]}$folder/traced" -T "$work/password" --http1.1 -H Expect: -w '%{local_port}' >"$work/port"
  kill "$tracer"
  wait "$tracer" || true
  rm "$disk/traced"
  awk -v disk="$disk" -v client=":$(cat "$work/port")]" '
    /fsync/ && index($0, disk ">") { print "sync-folder"; next }
    /fsync/ && index($0, disk "/") { print "sync-file" }
    /renameat/ && /"traced"/ { print "rename" }
    index($0, client) { print "send" }' "$trace" | uniq | xargs
}

# Unmounting a disk leaves an empty folder, which must not pass for the exposed one.
try_unplugging() {
  mkdir "$work/usb"
  mount -t tmpfs -o size=1m tmpfs "$work/usb"
  undo+=("umount -l $work/usb")
  vofs a expose "$work/usb" /usb
  answers 201 ada "${url[a]}usb/f" -T "$work/password"
  check "a full disk gives 507" answers 507 ada "${url[a]}usb/f" -T "$work/source/big.bin"
  check "and the old file is intact" same "$work/password" "$work/usb/f"
  umount "$work/usb"
  vofs a expose "$work/usb" /usb
  check "an unplugged disk gives 503" answers 503 ada "${url[a]}usb/" -X PROPFIND
}
