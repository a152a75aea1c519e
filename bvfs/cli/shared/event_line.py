"""A change on one line, as `log` and `watch` print it."""

from bvfs.model.text import shown
from bvfs.model.units import format_time
from bvfs.namespace.history.events import Event


def event_line(event: Event) -> str:
    change, kind, path, old_path = event
    names = " -> ".join(shown(each or b".") for each in dict.fromkeys([old_path, path]))
    when = f"{format_time(change.time)}  {f'@{change.seq}':<8}"
    return f"{when} {shown(change.author)}  {kind:<10}  {names}"
