# shellcheck shell=bash
# shellcheck disable=SC2154 # variables of lib.sh and interop
# Work through a davfs2 mount while the owner is dead.

on_disk_as_in_the_mount() {
  vofs b sync 2>/dev/null && diff -r "$disk/train" "$work/mnt-b/$folder/train" >/dev/null
}

# davfs2 uploads a file some time after it is closed.
queued() {
  [[ $(curl_as bob "${url[b]}$folder/train/$1") == "$2" ]]
}

check_offline() {
  local at=$work/mnt-b/$folder/train name copy
  cp -r "$work/source/tree/module 2" "$disk/train"
  for name in edit rename delete; do echo "$name" >"$disk/train/$name.txt"; done
  check "pin" vofs b pin "/$folder/train"
  cp -r "$disk/train" "$work/expected"
  crash a
  mount_at b bob
  check "with the owner dead, the mount reads the pinned folder" diff -r "$work/expected" "$at"
  for copy in "$at" "$work/expected"; do
    (
      cd "$copy" || exit
      echo more >>edit.txt
      sed -i s/edit/edited/ edit.txt
      mkdir made
      echo new >made/new.txt
      mv rename.txt made/renamed.txt
      mv "grün & #2" made/folder
      rm -r delete.txt "grün & #3"
    )
  done
  check "edits, creations, renames and deletions are taken" eventually 30 queued edit.txt $'edited\nmore'
  eventually 30 queued made/new.txt new
  crash b
  up b
  up a
  check "after both are back, the owner's disk matches the mount" eventually 60 on_disk_as_in_the_mount
  check "and is what the same commands make of a local copy" diff -r "$work/expected" "$disk/train"
  check "davfs2 put nothing in lost+found" lost_found_is_empty b
  unmount b
}
