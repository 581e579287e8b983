"""The built-in drivers, and the lookup of a driver by its name in the bench file."""

from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from ..errors import LoadError, SettingError, remedy_for
from ..interfaces import Host

BUILT_IN = {
    "stages": {"apt": "apt:AptStage", "elliptec": "elliptec:ElliptecStage"},
    "detectors": {"usb3vision": "camera:U3vCamera", "pm100": "pm100:PowerMeter"},
}


def find_driver(kind: str, device: str, driver: str | None) -> Callable[[str, Any, Host], Any]:
    """Import and return a driver's class. `kind` is "stages" or "detectors", and `device` is named in errors.

    A driver that is not built in is looked for in the entry-point group `corsair.KIND` of installed packages.
    """
    group = f"corsair.{kind}"
    points = {name: EntryPoint(name, f"{__name__}.{place}", group) for name, place in BUILT_IN[kind].items()}
    if driver not in points:
        points |= {point.name: point for point in entry_points(group=group)}
    if driver not in points:
        known = ", ".join([*points, "manual"] if kind == "stages" else points)
        raise SettingError(device, f"there is no driver {driver!r}; choose from {known}, or install its package")
    try:
        factory: Callable[[str, Any, Host], Any] = points[driver].load()
    except LoadError as error:
        raise SettingError(device, str(error)) from error
    except (ImportError, AttributeError) as error:
        raise SettingError(device, f"the driver {driver!r} does not load ({error}); {remedy_for(error)}") from error
    return factory
