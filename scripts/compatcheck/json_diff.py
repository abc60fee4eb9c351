"""Finds what an old JSON value has and a new one lacks. Added fields and the order of lists do not count."""

from collections.abc import Collection

from harness.client import Json

_TYPE_NAMES = {
    dict: "an object",
    list: "an array",
    str: "a string",
    int: "an integer",
    float: "a fraction",
    bool: "a boolean",
    type(None): "null",
}


def lost_fields(old: Json, new: Json, where: str) -> list[str]:
    """Describes each field that is missing, or has another type. A field that was null may have any type."""
    if old is None:
        return []
    if type(old) is not type(new):
        return [f"{where} was {_TYPE_NAMES[type(old)]}, and is {_TYPE_NAMES[type(new)]}"]
    if isinstance(old, dict):
        missing = [f"{where}.{key} is missing" for key in old if key not in new]
        inner = (lost_fields(old[key], new[key], f"{where}.{key}") for key in old if key in new)
        return missing + [loss for losses in inner for loss in losses]
    if isinstance(old, list) and old:
        if not new:
            return [f"{where} had items, and is empty"]
        # Items may be of several kinds, so each old one is compared with the new one that is most like it.
        closest = (min((lost_fields(item, other, f"{where}[]") for other in new), key=len) for item in old)
        return sorted({loss for losses in closest for loss in losses})
    return []


def changed_values(old: Json, new: Json, where: str, ignored: Collection[str] = ()) -> list[str]:
    """Describes each value that differs, except in the fields that `ignored` names."""
    if isinstance(old, dict) and isinstance(new, dict):
        keys = (key for key in old if key not in ignored)
        inner = (changed_values(old[key], new.get(key), f"{where}.{key}", ignored) for key in keys)
        return [change for changes in inner for change in changes]
    if isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            return [f"{where} had {len(old)} items, and has {len(new)}"]
        closest = (
            min((changed_values(item, other, f"{where}[]", ignored) for other in new), key=len)
            for item in old
        )
        return [change for changes in closest for change in changes]
    return [] if old == new else [f"{where} was {old!r:.200}, and is {new!r:.200}"]
