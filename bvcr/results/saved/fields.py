"""Typed access to a JSON object from a file that may hold anything."""

from typing import Any

LABEL = (str, int, float, bool)
NONE = type(None)


def require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


class Fields:
    """Raises KeyError for an absent field, and ValueError for one of the wrong type."""

    def __init__(self, table: Any) -> None:
        require(isinstance(table, dict), "an object is expected")
        self._table = table

    def names(self) -> list[str]:
        return list(self._table)

    def get(self, name: str, *types: type) -> Any:
        require(type(self._table[name]) in types, f"{name!r} is of the wrong type")
        return self._table[name]

    def each(self, name: str, *types: type) -> tuple[Any, ...]:
        values = tuple(self.get(name, list))
        require(all(type(value) in types for value in values), f"an item of {name!r} is of the wrong type")
        return values

    def count(self, name: str) -> int:
        require(self.get(name, int) >= 0, f"{name!r} is negative")
        return self._table[name]

    def real(self, name: str) -> float:
        return float(self.get(name, int, float, str))

    def is_null(self, name: str) -> bool:
        return self._table[name] is None

    def child(self, name: str) -> "Fields":
        return Fields(self.get(name, dict))

    def children(self, name: str) -> list["Fields"]:
        return [Fields(each) for each in self.each(name, dict)]
