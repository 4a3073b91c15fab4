"""What the immutable models share."""

import copy
from dataclasses import fields
from typing import Any, Self


class Value:
    """Base of frozen dataclasses that check their own arguments and cache what they derive from them."""

    def _assign(self, **values: object) -> None:
        self.__dict__.update(values)

    def _changed(self, **values: object) -> Self:
        """Return a copy with some fields replaced, unchecked."""
        changed = copy.copy(self)
        changed._assign(**values)
        return changed

    def __getstate__(self) -> dict[str, Any]:
        # Cached arrays stay behind: they would come back writeable.
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    @staticmethod
    def _call(name: str, *arguments: object, **options: object) -> str:
        """Spell a call, with lists for tuples, leaving out the options that are None."""
        words = [repr(_as_lists(argument)) for argument in arguments]
        words += [f"{key}={_as_lists(value)!r}" for key, value in options.items() if value is not None]
        return f"{name}({', '.join(words)})"


def _as_lists(value: object) -> object:
    return [_as_lists(entry) for entry in value] if isinstance(value, tuple) else value
