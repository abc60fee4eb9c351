# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# rclone.

# rclone_at HOME USER ARGUMENTS...: runs rclone with `:webdav:` at that peer. VENDOR picks its dialect.
rclone_at() {
  rclone --config /dev/null --ca-cert "$work/$1/ca.pem" --webdav-url "${url[$1]}" --retries 1 --low-level-retries 1 \
    --webdav-user "$2" --webdav-pass "$obscured_password" --webdav-vendor "${VENDOR:-other}" -q "${@:3}"
}

check_rclone() {
  local source="$work/source/tree/module 1"
  check "rclone copy" rclone_at b bob copy "$source" ":webdav:$folder/rclone"
  check "rclone's copy is on ada's disk" same "$source" "$disk/rclone"
  check "rclone moves it to another owner" rclone_at b bob move ":webdav:$folder/rclone" ":webdav:vo/carol/rclone"
  check "rclone reads it back" rclone_at a ada check --download "$source" ":webdav:vo/carol/rclone"
  check "rclone purge" rclone_at c carol purge ":webdav:vo/carol/rclone"
  check "nothing of it is left" test ! -e "$disk/rclone" -a ! -e "$work/carol/rclone"
}

# check_rclone_times HOME: rclone sends times only to a server that it takes for ownCloud or Nextcloud.
check_rclone_times() {
  local VENDOR=owncloud who="rclone ${peer_label[$1]}" remote=":webdav:$folder/dated" before
  check "$who: copy as to ownCloud" rclone_at "$1" bob copy "$work/dated" "$remote"
  check "$who: the owner's disk has the bytes" same "$work/dated" "$disk/dated"
  check "$who: and the modification times" same_times "$work/dated" "$disk/dated"
  before=$(versions_in "$disk/dated")
  rclone_at "$1" bob sync "$work/dated" "$remote"
  check "$who: a second run sends nothing" test "$(versions_in "$disk/dated")" = "$before"
  rclone_at "$1" bob copy "$remote" "$work/dated-back"
  check "$who: the times come back" same_times "$work/dated" "$work/dated-back"
  rclone_at "$1" bob purge "$remote"
  rm -r "$work/dated-back"
}
