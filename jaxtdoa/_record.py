"""The base class of the modules that pass in and out of `solve`."""

import copy
import dataclasses
from typing import Any, TypeVar

import equinox as eqx

Module = TypeVar("Module", bound=eqx.Module)


class Record(eqx.Module):
    """An Equinox module whose fields are read as fast as a plain object's.

    Equinox inspects each attribute in Python, to turn methods into pytrees. That takes as long as solving one target,
    and our records have no public method to need it. A user's subclass may have one, so it keeps Equinox's lookup.
    """

    __getattribute__ = object.__getattribute__

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. Fields that were added to the class after it was saved take their defaults."""
        fields = (field for field in dataclasses.fields(self) if field.default is not dataclasses.MISSING)
        vars(self).update({field.name: field.default for field in fields} | state)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        foreign = not cls.__module__.startswith(f"{__package__}.")
        if foreign and cls.__getattribute__ is object.__getattribute__:
            setattr(cls, "__getattribute__", eqx.Module.__getattribute__)  # noqa: B010


def with_fields(module: Module, **fields: Any) -> Module:
    """Copy a module and set some of its fields, bypassing the checks of its constructor."""
    changed = copy.copy(module)
    vars(changed).update(fields)
    return changed
