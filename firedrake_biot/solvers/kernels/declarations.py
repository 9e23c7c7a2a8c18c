"""Read the kernels' arguments and the records' members out of the C sources, and check values.

A struct with a tag is the kernels' own. Of the others, one with pointers is a record, and one
without is a row of a table, which has a NumPy dtype. These rules may follow a name. Each holds
Python, in the constants and the names that come with it.

    OPTIONAL      It may be None, or left out.
    LENGTH(n)     The array has n rows. If n is a name that the caller left out, this sets it.
    ROOM(n)       It has at least n rows.
    BELOW(n)      Its entries are less than n.
    WHERE(test)   Any other condition.
    SCRATCH(n)    The caller leaves it out, and the kernel gets n entries of -1.
"""

import ctypes
import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

SCALARS = {"void": None, "int": ctypes.c_int, "double": ctypes.c_double}
_DTYPES = {"float": "float32"}  # NumPy knows the others by their names in C, less any "_t"
_RULE = re.compile(r"\b(OPTIONAL|LENGTH|ROOM|BELOW|WHERE|SCRATCH)\b")
_DECLARATOR = re.compile(r"\s*(?:(const )?(\w+) )?\(?(\*?)(\w+)\)?([\[\]\w]*)\s*")
_TESTS = {
    "LENGTH": "len({name}) == {text}",
    "ROOM": "len({name}) >= {text}",
    "BELOW": "not {name}.size or {name}.max() < {text}",
    "WHERE": "{text}",
}


class Record:
    """A C struct. Its members are attributes, so it keeps their arrays alive."""

    def __init__(self, kind: "Signature", members: dict[str, Any]) -> None:
        members = kind.complete(kind.check(members))
        self.__dict__.update(members)
        self.kind, self._struct = kind, kind.struct(*kind.pointers(members))
        self.address = ctypes.addressof(self._struct)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


class Parameter:
    """An argument of a kernel or a member of a struct, which has the type of the one before if it
    names none.
    """

    def __init__(self, text: str, before: "Parameter | None", declared: "Declarations") -> None:
        declarator, *parts = _RULE.split(" ".join(text.split()))
        if not (match := _DECLARATOR.fullmatch(declarator)):
            raise ValueError(f"Cannot read the declaration {text!r}")
        const, c_type, star, self.name, extents = match.groups()
        self.c_type: str = c_type or before.c_type  # type: ignore[union-attr]
        self.is_const: bool = bool(const) if c_type else before.is_const  # type: ignore[union-attr]
        self.shape = tuple(eval(each, declared.constants) for each in re.findall(r"\w+", extents))
        self.is_pointer, self.record = bool(star), declared.records.get(self.c_type)
        if self.record is None:
            plain = _DTYPES.get(self.c_type, self.c_type.removesuffix("_t"))
            self.dtype = np.dtype(declared.dtypes.get(self.c_type, plain))
        self.rules = dict(zip(parts[::2], map(str.strip, parts[1::2]), strict=True))
        self.length = self.rules.get("LENGTH", "")[1:-1]
        self.tests = [
            (rule + text, compile(_TESTS[rule].format(name=self.name, text=text), rule, "eval"))
            for rule, text in self.rules.items()
            if rule in _TESTS
        ]

    def fault(self, value: Any) -> str | None:
        """Say what a value should be, if its type, its rows' shape or its strides are wrong."""
        if value is None and "OPTIONAL" in self.rules:
            return None
        if self.record is not None:
            fits = isinstance(value, Record) and value.kind is self.record
            return None if fits else f"a record {self.c_type} of this dimension"
        if not self.is_pointer:
            is_count = isinstance(value, Integral) and 0 <= int(value) < 2**31
            fits = is_count if self.c_type == "int" else isinstance(value, Real)
            return None if fits else "a count" if self.c_type == "int" else "a number"
        if not isinstance(value, np.ndarray) or value.dtype != self.dtype:
            return f"an array of {self.dtype}"
        if not value.ndim or value.shape[1:] != self.shape:
            return f"an array with rows of shape {self.shape}"
        flags = value.flags
        if not (flags.c_contiguous and flags.aligned):
            return "contiguous and aligned"
        return None if self.is_const or flags.writeable else "writeable"


class Signature:
    """The arguments of a kernel, or the members of a struct."""

    def __init__(self, name: str, text: str, declared: "Declarations") -> None:
        self.name, self._constants, parameter = name, declared.constants, None
        self.parameters: dict[str, Parameter] = {}
        for part in filter(str.strip, re.split("[,;]", text)):
            parameter = Parameter(part, parameter, declared)
            self.parameters[parameter.name] = parameter
        self._tests = [
            (each.name, *test) for each in self.parameters.values() for test in each.tests
        ]
        fields = [
            (each.name, ctypes.c_void_p if each.is_pointer else SCALARS.get(each.c_type))
            for each in self.parameters.values()
        ]
        self.c_types = [c_type for _, c_type in fields]
        if all(self.c_types):
            self.struct = type(name, (ctypes.Structure,), {"_fields_": fields})

    def check(self, given: Mapping[str, Any], known: Mapping[str, Any] = {}) -> dict[str, Any]:
        """Check some values, and return them with the `known` ones and the counts that they set."""
        values = {**known, **given}
        for name, value in given.items():
            if name not in self.parameters or name in known:
                raise TypeError(f"{self.name} takes no {name}, or has it already")
            parameter = self.parameters[name]
            if wanted := parameter.fault(value):
                raise TypeError(f"{name} of {self.name} must be {wanted}, not {_describe(value)}")
            if parameter.length in self.parameters and value is not None:
                values.setdefault(parameter.length, len(value))
        for name, rule, test in self._tests:
            is_due = name not in known and values.get(name) is not None
            if is_due and not self._evaluate(test, values):
                found = _describe(values[name])
                raise ValueError(f"{name} of {self.name} is {found}, against {rule}")
        return values

    def _evaluate(self, code: Any, values: Mapping[str, Any]) -> Any:
        try:
            return eval(code, self._constants, values)
        except NameError as error:
            raise TypeError(f"{self.name} needs {error.name}") from None

    def complete(self, values: dict[str, Any]) -> dict[str, Any]:
        """Add to some checked values those that a caller may leave out."""
        for name in self.parameters.keys() - values.keys():
            rules = self.parameters[name].rules
            if "SCRATCH" in rules:
                values[name] = np.full(self._evaluate(rules["SCRATCH"], values), -1, np.int32)
            elif "OPTIONAL" in rules:
                values[name] = None
            else:
                raise TypeError(f"{self.name} needs {name}")
        return values

    def pointers(self, values: Mapping[str, Any]) -> list[Any]:
        """Return complete values in their order, as ctypes takes them."""
        return [_pointer(values[name]) for name in self.parameters]


def _pointer(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return value.address if isinstance(value, Record) else value


def _describe(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape} and strides {value.strides}"
    return f"a record {value.kind.name}" if isinstance(value, Record) else repr(value)


class Declarations:
    """The integer constants, the rows of tables, the records and the kernels of some C."""

    def __init__(self, code: str) -> None:
        code = re.sub(r"/\*.*?\*/", "", code, flags=re.S)
        self.constants: dict[str, Any] = {}
        for name, text in re.findall(r"^#define (\w+) ([\w ()+*/<]+)$", code, re.M):
            # The width of a vector is the compiler's choice, and no declaration depends on it.
            names = set(re.findall(r"[A-Za-z_]\w*", text))
            if name != "VECTOR_BYTES" and names <= self.constants.keys():
                self.constants[name] = eval(text.replace("/", "//"), dict(self.constants))
        self.dtypes: dict[str, np.dtype] = {}
        self.records: dict[str, Signature] = {}
        for text, name in re.findall(r"typedef struct \{([^{}]*)\} (\w+);", code):
            if "*" in text:
                self.records[name] = Signature(name, text, self)
            else:
                members = Signature(name, text, self).parameters.values()
                fields = [(each.name, each.dtype, each.shape) for each in members]
                self.dtypes[name] = np.dtype(fields, align=True)
        self.kernels = {
            name: (Signature(name, text, self), SCALARS[result])
            for result, name, text in re.findall(r"^KERNEL (\w+) (\w+)\(([^{]*)\) \{", code, re.M)
        }
