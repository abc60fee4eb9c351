# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# Mounting with davfs2, and plain file work through the mount.

# mount_at HOME USER: mounts a peer at $work/mnt-HOME by the steps of `vofs mount --print linux`, but
# with an empty cache, so that reads reach the peer.
mount_at() {
  local commands trust
  mapfile -t commands < <(vofs "$1" mount --print linux | sed -n '/davfs2[/]/ { s/^mkdir.*&& //; s/sudo //p }')
  trust=$(grep -o '/etc/davfs2/vofs-[0-9a-f]*' <<<"${commands[0]}")
  cleanup_steps+=("rm -rf $trust" "umount -l $work/mnt-$1")
  eval "${commands[0]} && ${commands[1]}"
  davfs_cache=$(mktemp -d "$work/cache.XXXXXX")
  chgrp davfs2 "$davfs_cache"
  chmod 775 "$davfs_cache"
  sed -i '/^cache_dir /d' "$trust/davfs2.conf"
  echo "cache_dir $davfs_cache" >>"$trust/davfs2.conf"
  mkdir -p "$work/mnt-$1"
  printf '%s\n' "$2" "$password" | eval "${commands[2]% *} $work/mnt-$1" >/dev/null
}

# unmount HOME: returns once davfs2 has sent everything and exited. Its own umount helper does the same,
# but polls only every three seconds.
unmount() {
  local at=$work/mnt-$1 name
  name=${at#/}
  local pid_file=/var/run/mount.davfs/${name//\//-}.pid
  [[ -e $pid_file ]] || fail "davfs2 has no $pid_file"
  umount --internal-only "$at"
  eventually 120 test ! -e "$pid_file" || fail "davfs2 did not finish at $at"
}

# davfs2 does not report a refused upload. It moves the file to lost+found.
lost_found_is_empty() {
  [[ -z $(ls -A "$work/mnt-$1/lost+found") ]]
}

# The same after unmounting: what davfs2 could not upload is marked in the index of its cache.
no_pending_uploads() {
  local indexes=("$davfs_cache"/*/index)
  [[ -s ${indexes[0]} ]] &&
    awk '/<d:backup>/ { lost = 1 } /<d:dirty>1/ || (lost && /<d:reg>/) { exit 1 }' "${indexes[@]}"
}

# at_owner NAME TEST...: updates $disk/NAME from the owner, and then runs the test.
at_owner() {
  copy_to_disk "$1" && "${@:2}"
}

edits_reached_the_disk() {
  [[ $(cat "$1/renamed/notes.txt" 2>/dev/null) == $'final\nmore' && $(ls -A "$1") == renamed &&
    $(ls -A "$1/renamed") == $'notes.txt\nrun.sh' && -x $1/renamed/run.sh ]]
}

# check_davfs NAME: copies the sources to NAME through bob's peer, and reads them through carol's.
check_davfs() {
  local at=$work/mnt-b/$folder
  mount_at b bob
  check "cp -r of $files files and a large one" cp -r "$work/source" "$at/$1"
  check "they are byte-identical at ada's peer" eventually 120 at_owner "$1" same "$work/source" "$disk/$1"

  mkdir -p "$at/$1-edits/folder"
  (
    cd "$at/$1-edits/folder" || exit
    echo draft >notes.txt
    sed -i s/draft/final/ notes.txt
    echo more >>notes.txt
    echo 'exit 0' >run.sh
    chmod +x run.sh
    echo '# saved again' >>run.sh
    cp notes.txt copy.txt
    mv copy.txt ../copy.txt
    rm ../copy.txt
  )
  mv "$at/$1-edits/folder" "$at/$1-edits/renamed"
  check "an editor's save, chmod, mv and rm" eventually 30 at_owner "$1-edits" edits_reached_the_disk "$disk/$1-edits"
  rm -r "$at/$1-edits"
  check "rm -r" at_owner "$1-edits" test ! -e "$disk/$1-edits"

  echo moved >"$at/$1.txt"
  eventually 30 at_owner "$1.txt" test -s "$disk/$1.txt"
  mv "$at/$1.txt" "$work/mnt-b/vo/carol/"
  check "mv to another owner" at_owner "$1.txt" test "$(cat "$work/carol/$1.txt")" = moved -a ! -e "$disk/$1.txt"
  check "davfs2 put nothing in lost+found" lost_found_is_empty b
  unmount b

  mount_at c carol
  check "they read back identical through a third peer" diff -r "$work/source" "$work/mnt-c/$folder/$1"
  unmount c
}
