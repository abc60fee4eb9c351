# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# litmus, the WebDAV conformance suite.

# run_litmus HOME USER
run_litmus() {
  local report=$work/litmus.txt
  mkdir -p "$work/litmus"
  (cd "$work/litmus" && litmus -k "${url[$1]}$folder/" "$2" "$password") >"$report" 2>&1 || true
  grep -aE 'FAIL|WARNING|summary' "$report" | tr -d '\r' >&2
  [[ $(awk '/^<- summary/ { ran += $6; ok += $9 } END { print ran, ok }' "$report") == "103 103" ]]
}
