# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# gvfs, which GNOME's file manager uses, as a client for operations.sh.

in_session() {
  HOME=$work/gvfs XDG_RUNTIME_DIR=$work/gvfs GVFS_DISABLE_FUSE=1 GVFS_REMOTE_VOLUME_MONITOR_IGNORE=1 \
    GIO_USE_PROXY_RESOLVER=dummy GSETTINGS_BACKEND=memory "$@"
}

gio_run() {
  DBUS_SESSION_BUS_ADDRESS=$(<"$work/gvfs/bus") in_session gio "$@"
}

uri_of() {
  local address
  address=$(url_of "$1")
  echo "davs${address#https}"
}

# check_gvfs HOME: runs the operations in a separate D-Bus session, so that gvfs's daemons exit when it ends.
check_gvfs() {
  local peer=$1 hold session
  rm -rf "$work/gvfs"
  mkdir -m 700 "$work/gvfs"
  # The session lasts until its input is closed.
  # shellcheck disable=SC2016 # for the inner shell
  exec {hold}> >(in_session with_vo_ca dbus-run-session -- \
    sh -c 'echo "$DBUS_SESSION_BUS_ADDRESS" >"$HOME/bus"; cat' >>"$work/gvfs.log" 2>&1)
  session=$!
  cleanup_steps+=("exec $hold>&-")
  eventually 30 test -s "$work/gvfs/bus" || fail "no D-Bus session"
  check "gvfs ${peer_label[$peer]}: mount" gvfs_mount
  check_client gvfs "$peer"
  check "gvfs ${peer_label[$peer]}: unmount" gio_run mount --unmount "$(uri_of '')"
  exec {hold}>&-
  unset 'cleanup_steps[-1]'
  wait "$session"
}

gvfs_mount() { printf '%s\n' bob "$password" | gio_run mount "$(uri_of '')" >/dev/null; }
gvfs_mkdir() { gio_run mkdir "$(uri_of "$1")"; }
gvfs_put() { gio_run copy "$1" "$(uri_of "$2")"; }
gvfs_list() { gio_run list "$(uri_of "$1")"; }
gvfs_get() { gio_run copy "$(uri_of "$1")" "$2"; }
gvfs_copy() { gio_run copy "$(uri_of "$1")" "$(uri_of "$2")"; }
gvfs_move() { gio_run move "$(uri_of "$1")" "$(uri_of "$2")"; }
gvfs_save() { gio_run save "$(uri_of "$2")" <"$1"; }
gvfs_info() { gio_run info "$(uri_of "$1")"; }

# gvfs deletes only an empty folder.
gvfs_delete() {
  local names name
  if [[ $1 == */ ]]; then
    names=$(gvfs_list "$1") || return
    while read -r name; do gvfs_delete "$1$name" || return; done <<<"$names"
  fi
  gio_run remove "$(uri_of "$1")"
}

gvfs_extras() {
  step "save, as an editor does" save "$old" "$1" -- cmp "$old" "$disk/$1"
  step "size" info "$1" -- output_has "standard::size: $(stat -c %s "$disk/$1")"
  check "$who: time" output_has "time::modified: $(stat -c %Y "$disk/$1")"
}
