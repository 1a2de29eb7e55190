"""Read a pickle without importing or calling anything that it names."""

import datetime
import pickle
import uuid
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pairclust.saving.encoding import object_array


class Call:
    """A call that a pickle asks for, written down and not made."""

    module, name = "", ""
    args: tuple[Any, ...]
    state: Any = None

    def __new__(cls, *args: Any) -> "Call":
        """Note the arguments."""
        call = super().__new__(cls)
        call.args = args
        return call

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __call__(self, *args: Any) -> "Call":
        """Note a call of the result, which is how a time zone is pickled."""
        return type(self)(*self.args, *args)


class _Recorder(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return type("Call", (Call,), {"module": module, "name": name})


def record(file: Any) -> Any:
    """Unpickle, with a `Call` in place of every object."""
    return _Recorder(file).load()


def _dtype(args: Any, state: Any) -> Any:
    code = args[0]
    if code[0] in "Mm":
        code += f"[{state[8][1][0].decode()}]"
    return np.dtype(object) if code[0] == "O" else np.dtype(state[1] + code)


def _array(args: Any, state: Any) -> Any:
    _, shape, dtype, fortran, data = state
    flat = object_array(data) if dtype.kind == "O" else np.frombuffer(data, dtype).copy()
    return flat.reshape(shape, order="F" if fortran else "C")


def _unit(code: int) -> Any:
    return {7: "s", 8: "ms", 9: "us", 10: "ns"}[code]


def _timestamp(args: Any, state: Any) -> pd.Timestamp:
    value, _, zone, code = args
    moment = pd.Timestamp(np.datetime64(value, _unit(code)))
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(zone)


def _plainly(kind: Any) -> Callable[[Any, Any], Any]:
    return lambda args, state: kind(*args)


_OFFSETS = "Nano Micro Milli Second Minute Hour Day BusinessDay Week MonthEnd QuarterEnd YearEnd"

# By package and name, the values that format 1 can hold, each made from its arguments and state.
VALUES: dict[str, Callable[[Any, Any], Any]] = {
    "numpy.dtype": _dtype,
    "numpy._reconstruct": _array,
    "numpy.scalar": lambda args, state: np.frombuffer(args[1], args[0])[0],
    "_codecs.encode": lambda args, state: args[0].encode("latin1"),
    "builtins.getattr": lambda args, state: {"_unpickle": args[2]}[args[1]],
    "pytz._p": lambda args, state: args[0],
    "pytz._UTC": lambda args, state: "UTC",
    "dateutil.tzutc": lambda args, state: "UTC",
    "dateutil.tzfile": lambda args, state: "UTC",
    "dateutil.tzoffset": lambda args, state: datetime.timezone(state["_offset"]),
    "pytz.FixedOffset": lambda args, state: datetime.timezone(datetime.timedelta(minutes=args[0])),
    "pandas._unpickle_timestamp": _timestamp,
    "pandas._timedelta_unpickle": lambda args, state: pd.Timedelta(args[0], _unit(args[1])),
    "pandas._nat_unpickle": lambda args, state: pd.NaT,
    "pandas.__nat_unpickle": lambda args, state: pd.NaT,
    "pandas.Period": _plainly(pd.Period),
    "pandas.Interval": _plainly(pd.Interval),
    "decimal.Decimal": _plainly(Decimal),
    "uuid.UUID": lambda args, state: uuid.UUID(int=state["int"]),
    **{
        f"datetime.{name}": _plainly(getattr(datetime, name))
        for name in ("date", "time", "datetime", "timedelta", "timezone")
    },
    **{f"pandas.{name}": _plainly(getattr(pd.offsets, name)) for name in _OFFSETS.split()},
}


def realise(recorded: Any, make: Callable[[Call, Callable[[Any], Any]], Any]) -> Any:
    """Turn recorded calls into values. `make` gets those that are not in `VALUES`."""
    done: dict[int, Any] = {}

    def real(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(real, value))
        if isinstance(value, dict):
            return {key: real(item) for key, item in value.items()}
        if isinstance(value, type):
            return pd.NA if getattr(value, "name", "") == "NA" else None
        if not isinstance(value, Call):
            return value
        if id(value) not in done:
            key = f"{value.module.partition('.')[0]}.{value.name}"
            if key in VALUES:
                state = None if key == "dateutil.tzfile" else real(value.state)
                done[id(value)] = VALUES[key](real(value.args), state)
            else:
                done[id(value)] = make(value, real)
        return done[id(value)]

    return real(recorded)


class RefusedError(ValueError):
    """A file asks for a call that no saved result needs."""

    def __init__(self, call: Call) -> None:
        super().__init__(f"it asks to call {call.module}.{call.name}, which was not done")
