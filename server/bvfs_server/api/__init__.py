"""HTTP: parse, call one service, answer."""

from starlette.convertors import PathConvertor, register_url_convertor


class _AnyPath(PathConvertor):
    regex = "(?s:.*)"  # Starlette's own stops at a line break, which a name may have.


register_url_convertor("path", _AnyPath())  # Here, since it must come before any route.
