"""Shows the constructors that Equinox and `NamedTuple` make, which the source leaves out."""

import dataclasses
import inspect
import pydoc
from typing import Any

import griffe


class Constructors(griffe.Extension):
    """Reads each such signature from the class itself."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """Give the class an `__init__` of its own, whose source is that of the whole class."""
        kind = pydoc.locate(cls.path)
        if not (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")):
            return
        is_written = dataclasses.is_dataclass(kind) and not kind.__dataclass_params__.init
        parameters = cls.parameters if is_written else _parameters(cls, kind)
        lines = {"lineno": cls.lineno, "endlineno": cls.endlineno}
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters, **lines))


def _parameters(cls: griffe.Class, kind: Any) -> griffe.Parameters:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    made = {f.name: f.default_factory() for f in fields if callable(f.default_factory)}
    parameters = [
        griffe.Parameter(
            name,
            annotation=getattr(cls.all_members.get(name), "annotation", None),
            kind=griffe.ParameterKind[each.kind.name.lower()],
            default=None if each.default is each.empty else repr(made.get(name, each.default)),
        )
        for name, each in inspect.signature(kind).parameters.items()
        if not name.startswith("_")
    ]
    own = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
    return griffe.Parameters(own, *parameters)
