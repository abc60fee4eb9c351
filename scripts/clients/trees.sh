# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# The sources that clients copy, and ways to compare trees.

make_sources() {
  local n dir name
  for ((n = 0; n < files; n++)); do
    dir="$work/source/tree/module $((n % 25))/grün & #$((n % 4))"
    [[ -d $dir ]] || mkdir -p "$dir"
    head -c $((n * n % 20011)) /dev/urandom >"$dir/file-$n%.rs"
  done
  head -c "${BIG_MIB:-1024}M" /dev/urandom >"$work/source/big.bin"

  # A small project whose files all have different times, long past.
  mkdir -p "$work/dated/src/grün & #1"
  n=0
  for dir in "" src "src/grün & #1"; do
    for name in notes.txt "100% å.dat" run.sh; do
      n=$((n + 1))
      head -c $((n * 3001)) /dev/urandom >"$work/dated/$dir/$name"
      touch -d "20$((10 + n))-03-04 05:06:07 UTC" "$work/dated/$dir/$name"
    done
  done
  chmod +x "$work/dated/run.sh"
}

same() {
  diff -rq "$1" "$2" >/dev/null 2>&1
}

# In whole seconds, which is all that WebDAV carries.
times_in() {
  find "$1" -type f -printf '%P %Ts\n' | sort
}

same_times() {
  [[ $(times_in "$1") == "$(times_in "$2")" ]]
}

# Changes whenever a file is written again, even with the same bytes and time.
versions_in() {
  find "$1" -type f -printf '%P %i %C@\n' | sort
}
