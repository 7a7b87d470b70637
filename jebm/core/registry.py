"""The classes of a user's own that may be stored."""

import weakref
from typing import TypeVar

import equinox as eqx

Part = TypeVar("Part", bound=eqx.Module)

_BY_NAME: dict[str, type[eqx.Module]] = {}
# A cell that is run again replaces a class, and objects of the old one may still be stored.
_NAMES: weakref.WeakKeyDictionary[type, str] = weakref.WeakKeyDictionary()


def register(cls: type[Part], name: str | None = None) -> type[Part]:
    """Let a process, a kernel or any other Equinox module of your own be stored with its model.

    A file holds the name and the values of the fields, and no code. Whoever opens it must have
    registered a class with those fields under that name. It can be used as a decorator.

    Args:
        cls: The class.
        name: Its name in files. By default the class's own.
    """
    if not (isinstance(cls, type) and issubclass(cls, eqx.Module)):
        raise ValueError(f"register takes a class such as a jebm.AbstractProcess, not {cls!r}.")
    name = cls.__name__ if name is None else str(name)
    _BY_NAME[name], _NAMES[cls] = cls, name
    return cls


def registered_name(cls: type) -> str | None:
    return _NAMES.get(cls)


def registered_class(name: str) -> type[eqx.Module] | None:
    return _BY_NAME.get(name)
