"""Telling from its source that a model changes SimPy's lists by hand.

No hook sees ``store.items.remove(job)``, so such a model's stations are looked at after
every event. That is too slow to do for all models.
"""

from __future__ import annotations

import functools
import linecache
import re
from types import FrameType

from desim.core.introspection.user_code import is_users

_LIST = r"\.(?:items|users|queue|get_queue|put_queue)\b"
_EDIT = re.compile(
    rf"{_LIST}(?:\.(?:remove|pop|append|extend|insert|clear)\(|(?:\[.*\])? *\+?=[^=])"
    r"|\._level *[-+]?=[^=]"
    rf"|\bdel .*{_LIST}"
    rf"|(?:= *|\b(?!len\()\w+\()[\w.\[\]]+{_LIST} *(?:[,;)#]|$)",  # given another name
    re.MULTILINE,
)
_SUBCLASS = re.compile(r"^\s*class .*(?:Store|Resource)\b.*\):", re.MULTILINE)


def edits_lists(frame: FrameType) -> bool:
    """Whether this is a frame of the user's, in a file that seems to make such a change."""
    if not is_users(frame.f_globals):
        return False
    return _has_edit("".join(linecache.getlines(frame.f_code.co_filename)))


@functools.lru_cache(maxsize=64)
def _has_edit(source: str) -> bool:
    if not _SUBCLASS.search(source):  # then `self.queue` is a list of the model's own
        source = re.sub(rf"\bself{_LIST}", "own", source)
    return _EDIT.search(source) is not None
