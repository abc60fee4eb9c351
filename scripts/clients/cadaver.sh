# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# cadaver, as a client for operations.sh.

# cadaver_does COMMAND...: one session. cadaver exits with 0 whatever happens, so its output is searched for errors.
cadaver_does() {
  local output
  mkdir -p "$work/cadaver"
  echo "machine 127.0.0.1 login bob password $password" >"$work/cadaver/.netrc"
  output=$(printf '%s\n' "$@" | HOME=$work/cadaver with_vo_ca cadaver "$(url_of '')" 2>&1)
  echo "$output"
  if grep -qE 'failed|Could not|WARNING|Unrecognised|can only be used' <<<"$output"; then
    echo "$output" >&2
    return 1
  fi
}

cadaver_mkdir() { cadaver_does "mkcol \"$1\""; }
cadaver_put() { cadaver_does "put \"$1\" \"$2\""; }
cadaver_list() { cadaver_does "ls \"$1\""; }
cadaver_get() { cadaver_does "get \"$1\" \"$2\""; }
cadaver_copy() { cadaver_does "copy \"$1\" \"$2\""; }
cadaver_move() { cadaver_does "move \"$1\" \"$2\""; }

cadaver_delete() {
  if [[ $1 == */ ]]; then cadaver_does "rmcol \"$1\""; else cadaver_does "delete \"$1\""; fi
}

# Lock tokens do not outlive a session, so a later session recovers the lock with `steal`.
cadaver_extras() {
  step "set a property" does "propset \"$1\" colour grün" -- has_colour_property "$1"
  step "read it" does "propget \"$1\" colour" -- output_has "is: grün"
  step "lock" does "lock \"$1\"" -- others_cannot_write "$1"
  step "discover the lock" does "discover \"$1\"" -- output_has "Scope: exclusive"
  step "write under the lock" does "steal \"$1\"" "put \"$old\" \"$1\"" -- cmp "$old" "$disk/$1"
  step "unlock" does "steal \"$1\"" "unlock \"$1\"" -- others_can_write "$1"
  step "chexec" does "chexec + \"$1\"" -- test -x "$disk/$1"
}
