# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# davix, as a client for operations.sh.

# davix_run TOOL ARGUMENTS...: davix 0.8 answers no server's challenge, whatever --userlogin or .netrc
# say, so the header is set explicitly.
davix_run() {
  if [[ ! -d $work/davix ]]; then
    install -D -t "$work/davix" "$work/a/ca.pem"
    openssl rehash "$work/davix"
  fi
  HOME=$work/davix "davix-$1" --capath "$work/davix" --retry 0 \
    -H "Authorization: Basic $(printf %s "bob:$password" | base64)" "${@:2}"
}

davix_mkdir() { davix_run mkdir "$(url_of "$1")"; }
davix_put() { davix_run put "$1" "$(url_of "$2")"; }
davix_get() { davix_run get "$(url_of "$1")" "$2"; }
davix_delete() { davix_run rm "$(url_of "$1")"; }

# davix-mv exits with 255 even when it has worked; only a failure prints anything.
davix_move() {
  ! grep . >&2 < <(davix_run mv "$(url_of "$1")" "$(url_of "$2")" 2>&1)
}

# davix-cp is for the grid's third-party copies: it takes a plain 201 for a broken transfer.
davix_copy() { davix_run http -X COPY -H "Destination: $(url_of "$2")" "$(url_of "$1")"; }

# davix-ls leaves names percent-encoded.
davix_list() {
  davix_run ls -l "$(url_of "$1")" | decoded
}
