# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and pools
# A pool that is mirrored over two buckets of a real S3 server.

# s3 PATH [CURL ARGUMENTS...]
s3() {
  curl -sS --fail --noproxy '*' --aws-sigv4 aws:amz:us-east-1:s3 -u "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" \
    "$endpoint/$1" "${@:2}"
}

# keys_in BUCKET
keys_in() {
  s3 "$1?list-type=2&max-keys=100000" | { grep -oP '(?<=<Key>)[^<]+' || true; }
}

# fault [HOW N PATTERN]: see s3server.py.
fault() {
  echo "$*" >"$work/s3/fault"
  : >"$work/s3/requests"
}

# was_requested PATTERN: such a request has come since the last `fault`.
was_requested() {
  grep -qE "$1" "$work/s3/requests"
}

# refused WORDS ARGUMENTS...: a command at ada's peer fails, with WORDS in its error.
refused() {
  ! vofs a "${@:2}" 2>"$work/output" && grep -qF -- "$1" "$work/output"
}

reads_back() {
  rm -rf "$work/back"
  vofs a cp -rT @/s3/tree "$work/back" 2>/dev/null && same "$work/tree" "$work/back"
}

check_buckets() {
  local endpoint keys bucket n
  export AWS_ACCESS_KEY_ID=testing AWS_SECRET_ACCESS_KEY=not-a-real-secret
  eventually 60 test -s "$work/s3/url" || fail "the S3 server did not start"
  endpoint=$(<"$work/s3/url")
  mkdir "$work/tree"
  for n in {1..12}; do head -c $((n * n * 500)) /dev/urandom >"$work/tree/$n"; done

  check "a bucket that does not exist is refused" \
    refused NoSuchBucket pool create /s3 --level single --branch "s3://none?endpoint=$endpoint"
  for bucket in one two; do s3 "$bucket" -X PUT >/dev/null; done
  vofs a pool create /s3 --level mirror:2 --stripe-size 16K "--branch=s3://"{one,two}"/lab?endpoint=$endpoint" 2>/dev/null
  fault 503 4 .
  check "a tree is written though every fourth request fails" vofs a cp -r "$work/tree" @/s3/
  check "and reads back" reads_back
  check "requests did fail" was_requested '^503 PUT .*/shards/'
  fault cut 1 '^GET /one/.*/shards/'
  check "files read back although responses are cut short" reads_back

  fault 403 1 ' /one'
  check "with one bucket refusing everything, files are read from the other" reads_back
  check "and a write is refused with the reason" refused "s3://one/lab" cp "$work/password" @/s3/
  check "the bucket's secret is in no answer or log" \
    test -z "$(vofs a pool status /s3 --json | cat - "$work/output" "$work/a.log" | grep "$AWS_SECRET_ACCESS_KEY")"
  fault

  mapfile -t keys < <(keys_in one | grep /shards/)
  s3 "one/${keys[-1]}" -X DELETE
  s3 "one/${keys[0]%/*}/ffffffffffffffffffffffffffffffff.0.0" -T "$work/password"
  vofs a pool repair /s3
  check "past the first page of a listing, a lost shard is rebuilt and an unknown one deleted" \
    test "$(keys_in one | grep /shards/)" = "$(printf '%s\n' "${keys[@]}")"
  check "listings came in pages" was_requested '^served GET /one.*continuation-token'

  vofs a pool add /s3 "s3://one/lab/?region=us-east-1&endpoint=$endpoint"
  vofs a pool add /s3 "s3://two/lab?endpoint=${endpoint/127.0.0.1/localhost}"
  vofs a pool drain /s3 2
  vofs a pool repair /s3
  check "a bucket that is added again under another URL loses nothing" vofs a pool audit /s3

  # Each deletion is a separate record, so the directory's listing has several pages too.
  for n in {1..10}; do
    vofs a rm "/s3/tree/$n"
    rm "$work/tree/$n"
  done
  crash a
  rm -r "$work/a/pools"
  fault 400 1 continuation-token
  up a
  check "recovery refuses a listing that fails half way" refused "no branch that answers" pool recover /s3
  fault
  check "and works once it does not" vofs a pool recover /s3
  check "with every name and byte, and nothing deleted" reads_back

  vofs a pool rule /s3 --level single
  vofs a pool drain /s3 s3://one/lab
  check "a drained bucket is empty" test -z "$(keys_in one)"
  check "and the files are whole" reads_back
}
