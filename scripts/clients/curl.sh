# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# curl, as a client for operations.sh and for single requests in other checks.

# curl_as USER ARGUMENTS...
curl_as() {
  curl -sS --noproxy '*' --cacert "$work/a/ca.pem" -u "$1:$password" "${@:2}"
}

# status USER URL [CURL ARGUMENTS...]
status() {
  curl_as "$1" -o /dev/null -w '%{http_code}' "${@:2}"
}

# answers STATUS USER URL [CURL ARGUMENTS...]
answers() {
  [[ $(status "${@:2}") == "$1" ]]
}

# curl_at PATH ARGUMENTS...
curl_at() {
  curl_as bob --fail "$(url_of "$1")" "${@:2}"
}

curl_mkdir() { curl_at "$1" -X MKCOL; }
curl_put() { curl_at "$2" -T "$1" "${@:3}"; }
curl_get() { curl_at "$1" -o "$2"; }
curl_copy() { curl_at "$1" -X COPY -H "Destination: $(url_of "$2")"; }
curl_move() { curl_at "$1" -X MOVE -H "Destination: $(url_of "$2")"; }
curl_delete() { curl_at "$1" -X DELETE; }
curl_list() { curl_at "$1" -X PROPFIND -H 'Depth: 1' | grep -o 'href>[^<]*' | decoded; }

curl_extras() {
  local token
  check "$who: a HEAD that fails has no body, in HTTP/2 too" \
    curl_as bob --http2 -I -o /dev/null "$(url_of "$1.none")"
  step "set a property" at "$1" -X PROPPATCH -d \
    '<propertyupdate xmlns="DAV:"><set><prop><colour xmlns="urn:x">grün</colour></prop></set></propertyupdate>' \
    -- has_colour_property "$1"
  step "lock" at "$1" -X LOCK -o /dev/null -w '%header{lock-token}' -d \
    '<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>' \
    -- others_cannot_write "$1"
  token=$(<"$work/output")
  step "write under the lock" put "$old" "$1" -H "If: ($token)" -- cmp "$old" "$disk/$1"
  step "unlock" at "$1" -X UNLOCK -H "Lock-Token: $token" -- others_can_write "$1"
}
