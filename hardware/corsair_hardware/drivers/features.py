"""A camera's features by name, through its own XML and the reference GenApi."""

import difflib
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from ..errors import DeviceError, DeviceFault, LoadError, ProtocolError, SettingError, remedy_for
from .u3v_control import Control

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # from its SWIG bindings
    try:
        from genicam import genapi
    except ImportError as cause:
        raise LoadError(f"genicam, which cameras need, does not load ({cause}); {remedy_for(cause)}") from cause


class _Registers(genapi.AbstractPort):  # type: ignore[misc]
    def __init__(self, control: Control) -> None:
        super().__init__()
        self._control = control

    def read(self, address: int, size: int) -> bytes:
        return self._control.read(address, size)

    def write(self, address: int, data: bytes) -> None:
        self._control.write(address, bytes(data))

    def get_access_mode(self) -> Any:
        return genapi.EAccessMode.RW


class Features:
    """`get` and `set` also take `Feature[Choice]`: the feature while its selector is at that choice."""

    def __init__(self, name: str, control: Control) -> None:
        self._name = name
        self._map = genapi.NodeMap()
        self._nodes: dict[str, Any] = {}
        with self._typed("read its GenICam XML"):
            self._map.load_xml_from_string(control.read_xml())
            self._map.connect(_Registers(control), "Device")

    @cached_property
    def names(self) -> list[str]:
        """Those that the XML offers to users. This camera may lack some."""
        with self._typed("list its features"):
            return [node.node.name for node in self._map.nodes if node.node.is_feature()]

    def get(self, feature: str) -> Any:
        """A feature's value, read afresh; None if the camera lacks it."""
        with self._selected(feature) as name, self._typed(f"read {feature}"):
            node = self._node(name)
            has_value = node is not None and hasattr(node, "get_value") and genapi.is_readable(node)
            return node.get_value(False, True) if has_value else None

    def limits(self, feature: str) -> tuple[Any, Any]:
        node = self._required(feature)
        with self._typed(f"read the limits of {feature}"):
            return node.min, node.max

    def nearest(self, feature: str, value: float) -> float:
        """The nearest value that a number takes. Some cameras have integers where the standard has floats."""
        node = self._required(feature)
        with self._typed(f"read the limits of {feature}"):
            lowest, highest = node.min, node.max
            value = min(max(value, lowest), highest)
            if not isinstance(node, genapi.IInteger):
                return float(value)
            steps = min(round((value - lowest) / node.inc), (highest - lowest) // node.inc)
            return int(lowest + steps * node.inc)

    def choices(self, feature: str) -> tuple[str, ...]:
        """The values that an enumeration takes at present. Anything else has none."""
        node = self._node(feature)
        with self._typed(f"list the values of {feature}"):
            is_offered = isinstance(node, genapi.IEnumeration) and genapi.is_available(node)
            return tuple(node.symbolics) if is_offered else ()

    def variants(self, feature: str) -> list[str]:
        """A feature once for each choice of its selector."""
        selector = self._selector(feature)
        choices = self.choices(selector) if selector and self.is_writable(selector) else ()
        return [f"{feature}[{choice}]" for choice in choices] if len(choices) > 1 else [feature]

    def set(self, feature: str, value: Any) -> None:
        """Set a feature, or with True carry out a command."""
        with self._selected(feature) as name, self._typed(f"set {feature}"):
            node = self._required(name)
            if not genapi.is_writable(node):
                raise SettingError(self._name, f"cannot set {feature}, which this camera lacks or has locked")
            fitted, allowed = self._fit(name, value)
            if fitted is None:
                raise SettingError(self._name, f"cannot set {feature} to {value!r:.40}; it takes {allowed}")
            if self.is_command(name):
                node.execute(False)
            else:
                node.value = fitted

    def offer(self, feature: str, value: Any) -> None:
        """Set a feature, if the camera has it and takes the value."""
        if self._node(feature.partition("[")[0]) is not None:
            with suppress(SettingError, DeviceFault):
                self.set(feature, value)

    def is_writable(self, feature: str) -> bool:
        node = self._node(feature)
        with self._typed(f"look up {feature}"):
            return node is not None and bool(genapi.is_writable(node))

    def is_switch(self, feature: str) -> bool:
        return isinstance(self._node(feature), genapi.IBoolean)

    def is_command(self, feature: str) -> bool:
        return isinstance(self._node(feature), genapi.ICommand)

    def execute(self, command: str) -> None:
        node = self._required(command)
        with self._typed(f"execute {command}"):
            node.execute(False)

    def _fit(self, feature: str, value: Any) -> tuple[Any, str]:
        """A value in the feature's own type, or None if it does not fit, and what would fit."""
        node = self._node(feature)
        if isinstance(node, genapi.IEnumeration):
            choices = self.choices(feature)
            return value if value in choices else None, ", ".join(choices)
        if isinstance(node, genapi.IBoolean):
            return value if isinstance(value, bool) else None, "true or false"
        if isinstance(node, genapi.ICommand):
            return value if value is True else None, "true, as it is a command"
        if isinstance(node, genapi.IString):
            return value if isinstance(value, str) else None, "text"
        if not isinstance(node, genapi.IInteger | genapi.IFloat):
            return None, "no value"
        is_integer = isinstance(node, genapi.IInteger)
        allowed = f"{node.min} to {node.max} in steps of {node.inc}" if is_integer else f"{node.min:g} to {node.max:g}"
        if isinstance(value, bool | str):
            return None, allowed
        self._check_steps(feature)
        nearest = self.nearest(feature, value)
        # The limits of a float may come from a formula, and be inexact.
        fits = nearest == value or (not is_integer and math.isclose(value, nearest, rel_tol=1e-6, abs_tol=1e-3))
        return nearest if fits else None, allowed

    def _check_steps(self, feature: str) -> None:
        """GenApi divides by the step of each integer that a value passes through, and 0 would kill the process."""
        node = self._node(feature)
        while node is not None:
            if isinstance(node, genapi.IInteger) and node.inc == 0:
                raise DeviceFault(self._name, f"gives {feature} a step of 0; power-cycle the camera")
            has_source = "pValue" in node.node.property_names
            node = self._node(node.node.get_property("pValue")[0]) if has_source else None

    def _selector(self, feature: str) -> str | None:
        node = self._required(feature)
        with self._typed(f"look up {feature}"):
            selectors = [one.node.name for one in node.node.selecting_features if isinstance(one, genapi.IEnumeration)]
        return selectors[0] if selectors else None

    @contextmanager
    def _selected(self, feature: str) -> Iterator[str]:
        """Yield the bare name. The selector is put back, since it may select other features too."""
        name, _, choice = feature.removesuffix("]").partition("[")
        if not choice:
            yield name
            return
        selector = self._selector(name)
        if selector is None:
            raise SettingError(self._name, f"{name} has no selector; leave out [{choice}]")
        before = self.get(selector)
        self.set(selector, choice)
        try:
            yield name
        finally:
            self.offer(selector, before)

    def _node(self, feature: str) -> Any:
        if feature not in self._nodes:
            with self._typed(f"look up {feature}"):
                self._nodes[feature] = self._map.get_node(feature) if self._map.has_node(feature) else None
        return self._nodes[feature]

    def _required(self, feature: str) -> Any:
        node = self._node(feature)
        if node is None:
            similar = difflib.get_close_matches(feature, self.names, 3)
            advice = f"it has {', '.join(similar)}" if similar else "see its manual"
            raise SettingError(self._name, f"has no feature {feature}; {advice}")
        return node

    @contextmanager
    def _typed(self, action: str) -> Iterator[None]:
        """Besides GenApi's own exceptions, its bindings raise Python's."""
        try:
            yield
        except (DeviceError, ProtocolError):
            raise
        except Exception as error:
            reason = str(error).partition(" : ")[0]
            raise DeviceFault(self._name, f"cannot {action} ({reason}); power-cycle the camera") from error
