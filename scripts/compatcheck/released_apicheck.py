"""Runs a release's own scripts/apicheck.py, but lets the peers have more than that release described.

Usage: PYTHONPATH=RELEASE/scripts python -P released_apicheck.py ARGUMENTS_OF_APICHECK...
"""

import importlib
import sys
from typing import Any


def _allow_unknown_fields(schema: Any, *_: object, **__: object) -> Any:  # noqa: ANN401
    if isinstance(schema, list):
        return [_allow_unknown_fields(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    kept = (pair for pair in schema.items() if pair != ("additionalProperties", False))
    return {key: _allow_unknown_fields(value) for key, value in kept}


if __name__ == "__main__":
    apicheck = vars(importlib.import_module("apicheck"))
    # This function makes a schema reject unknown fields. The first release calls it `closed`.
    apicheck["closed" if "closed" in apicheck else "strict"] = _allow_unknown_fields
    # This one requires 405 for each method that is not described, but a later version may add methods.
    apicheck["other_methods"] = lambda *_: None
    apicheck["main"](*sys.argv[1:])
