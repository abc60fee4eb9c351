# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# The sequence of file operations that each command-line client is put through.
#
# A client is a set of functions, CLIENT_mkdir, _put, _list, _get, _copy, _move and _delete, which act as
# bob at the peer $peer. Their remote paths are relative to the exposed folder, and not encoded. A client
# with locks or properties also has CLIENT_extras, which gets a file's path and makes its own checks.

# url_of PATH
url_of() {
  local LC_ALL=C at byte encoded=
  for ((at = 0; at < ${#1}; at++)); do
    byte=${1:at:1}
    [[ $byte == [a-zA-Z0-9/._-] ]] || printf -v byte '%%%02X' "'$byte"
    encoded+=$byte
  done
  echo "${url[$peer]}$folder/$encoded"
}

# Undoes the percent-encoding of its input.
decoded() {
  printf '%b\n' "$(sed 's/%/\\x/g')"
}

# with_vo_ca COMMAND...: for clients that know only the system's CAs. The system's list is replaced
# for this command alone.
with_vo_ca() {
  # shellcheck disable=SC2016 # for the inner shell
  unshare --mount sh -c 'mount --bind "$0" /etc/ssl/certs/ca-certificates.crt && exec "$@"' "$work/a/ca.pem" "$@"
}

# step WHAT VERB ARGUMENTS... -- TEST...: the client must succeed, and then the test.
step() {
  local what="$who: $1" command=("${client}_$2")
  shift 2
  while [[ $1 != -- ]]; do
    command+=("$1")
    shift
  done
  "${command[@]}" >"$work/output" || fail "$what"
  check "$what" "${@:2}"
}

# output_has TEXT: the client printed this in the last step.
output_has() {
  grep -qF -- "$1" "$work/output"
}

# moved FROM TO CONTENTS
moved() {
  [[ ! -e $1 ]] && cmp -s "$2" "$3"
}

# wait_for PATH: waits until a change made directly on the owner's disk shows at $peer.
wait_for() {
  eventually 30 answers 207 bob "$(url_of "$1")" -X PROPFIND -H 'Depth: 0' || fail "$1 does not show at peer $peer"
}

# The next three ask the owner, whichever peer the client used. Each takes a PATH.
others_cannot_write() {
  answers 423 carol "$(peer=a url_of "$1")" -T "$work/password"
}

others_can_write() {
  answers 204 carol "$(peer=a url_of "$1")" -T "$work/password"
}

has_colour_property() {
  [[ $(curl_as carol "$(peer=a url_of "$1")" -X PROPFIND -H 'Depth: 0') == *'>grün</'* ]]
}

# check_client CLIENT HOME
check_client() {
  local client=$1 peer=$2 who="$1 ${peer_label[$2]}" dir="$1 på $2" name='grün & #1 100% 日本.bin'
  local file=$dir/$name old=$work/old.bin new=$work/new.bin
  head -c 70001 /dev/urandom >"$old"
  head -c 1500001 /dev/urandom >"$new"

  step "mkdir" mkdir "$dir" -- test -d "$disk/$dir"
  step "upload" put "$old" "$file" -- cmp "$old" "$disk/$file"
  step "upload over it" put "$new" "$file" -- cmp "$new" "$disk/$file"
  step "list" list "$dir" -- output_has "$name"
  # Written directly on the disk, so that no cache can have it.
  cp "$old" "$disk/$dir/ada's.bin"
  wait_for "$dir/ada's.bin"
  rm -f "$work/fetched"
  step "download" get "$dir/ada's.bin" "$work/fetched" -- cmp "$old" "$work/fetched"
  step "copy" copy "$file" "$dir/kopiå.bin" -- cmp "$disk/$file" "$disk/$dir/kopiå.bin"
  step "move" move "$dir/kopiå.bin" "$dir/déplacé.bin" -- moved "$disk/$dir/kopiå.bin" "$disk/$dir/déplacé.bin" "$new"
  rm "$work/fetched"
  step "read back" get "$dir/déplacé.bin" "$work/fetched" -- cmp "$new" "$work/fetched"
  if declare -F "${client}_extras" >/dev/null; then "${client}_extras" "$dir/déplacé.bin"; fi
  step "delete a file" delete "$file" -- test ! -e "$disk/$file"
  step "delete the folder" delete "$dir/" -- test ! -e "$disk/$dir"
}
