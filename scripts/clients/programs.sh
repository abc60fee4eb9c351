# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# Everyday programs on a davfs2 mount.

plain_git() {
  GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1 git -c user.name=ada -c user.email=ada@example.org \
    -c init.defaultBranch=main "$@"
}

make_repository() {
  cp -r "$work/dated" "$work/repository"
  plain_git -C "$work/repository" init -q
  plain_git -C "$work/repository" add .
  plain_git -C "$work/repository" commit -qm first
  echo more >>"$work/repository/notes.txt"
  plain_git -C "$work/repository" commit -qam second
}

# is_valid_clone DIR: modes are not compared. davfs2 sends the executable bit on chmod, but not when git
# or tar creates a file with it: its own LOCK has made the file by then, so it no longer counts as new.
is_valid_clone() {
  local changes
  plain_git -C "$1" fsck --full --strict --no-progress &&
    [[ $(plain_git -C "$1" rev-parse HEAD) == "$(plain_git -C "$work/repository" rev-parse HEAD)" ]] &&
    changes=$(plain_git -C "$1" -c core.fileMode=false --no-optional-locks status --porcelain) && [[ -z $changes ]]
}

# rsync_sends ARGUMENTS...: prints the names of the files whose contents were sent.
rsync_sends() {
  rsync -rt --out-format='%i %n' "$@" | sed -n 's/^>f[^ ]* //p'
}

# sends NAMES ARGUMENTS...
sends() {
  local sent
  sent=$(rsync_sends "${@:2}") && [[ $sent == "$1" ]]
}

# Keeps vim's usual way to save: a swap file, and the old version set aside until the new is written.
vim_saves() {
  vim -es -u NONE -i NONE --cmd 'set nocompatible updatecount=200 writebackup backupskip= directory=. backupdir=.' \
    -c '%s/draft/final/' -c write -c "call append('\$', 'more')" -c wq "$1" </dev/null
}

# check_programs HOME: remounts between writing and reading, so that reads do not come from davfs2's cache.
check_programs() {
  local who="davfs2 ${peer_label[$1]}" at=$work/mnt-$1/$folder/programs there=$disk/programs
  [[ -d $work/repository ]] || make_repository
  tar -C "$work" -czf "$work/dated.tar.gz" dated
  mkdir -p "$there/vim"
  echo draft >"$there/vim/brév.txt"
  peer=$1 wait_for programs/vim/brév.txt

  mount_at "$1" bob
  check "$who: git clone" plain_git clone -q --template= "file://$work/repository" "$at/clone"
  check "$who: tar x" tar -C "$at" --no-same-owner -xf "$work/dated.tar.gz"
  check "$who: rsync -rt" rsync -rt "$work/dated/" "$at/rsync"
  check "$who: vim saves" vim_saves "$at/vim/brév.txt"
  check "$who: nothing is in lost+found" lost_found_is_empty "$1"
  unmount "$1"
  check "$who: nor was put there while unmounting" no_pending_uploads
  check "$who: the clone on the owner's disk passes git fsck" is_valid_clone "$there/clone"
  check "$who: tar's files are there" same "$work/dated" "$there/dated"
  check "$who: rsync's files are there" same "$work/dated" "$there/rsync"
  check "$who: vim's text is there" test "$(cat "$there/vim/brév.txt")" = $'final\nmore'
  check "$who: with no swap or backup file" test "$(ls -A "$there/vim")" = brév.txt

  mount_at "$1" bob
  check "$who: the clone passes git fsck in a new mount" is_valid_clone "$at/clone"
  # davfs2 never sends a file's time, so a second plain run would send everything again.
  check "$who: a second rsync finds nothing to send by size" sends "" --size-only "$work/dated/" "$at/rsync"
  check "$who: nor by checksum" sends "" --checksum "$work/dated/" "$at/rsync"
  cp -r "$work/dated" "$work/changed"
  echo more >>"$work/changed/src/notes.txt"
  check "$who: after an edit it sends that file alone" sends src/notes.txt --checksum "$work/changed/" "$at/rsync"
  unmount "$1"
  check "$who: the edit is on the owner's disk" same "$work/changed" "$there/rsync"
  check "$who: lost+found stayed empty" no_pending_uploads
  rm -r "$there" "$work/changed"
}
