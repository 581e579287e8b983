"""The emulated camera's features, and the GenICam XML that describes them."""

from collections.abc import Mapping
from dataclasses import dataclass

from .u3v import MAKER, MODEL

FIRST_REGISTER = 0x100_0000
REGISTER_SIZE = 8


@dataclass(frozen=True)
class Feature:
    """`kind` is a GenICam node type. A locked feature cannot be written while the camera is acquiring."""

    kind: str
    value: float = 0
    limits: tuple[float, float] = (0, 2**31)
    choices: Mapping[str, int] | None = None
    writable: bool = True
    locked: bool = False


def describe(features: Mapping[str, Feature]) -> str:
    """Each feature gets one register, in the order given."""
    members = "".join(f"<pFeature>{name}</pFeature>" for name in features)
    nodes = (
        _node(name, feature) + _register(name, feature, FIRST_REGISTER + REGISTER_SIZE * index)
        for index, (name, feature) in enumerate(features.items())
    )
    return f"""<?xml version="1.0" encoding="utf-8"?>
<RegisterDescription ModelName="{MODEL}" VendorName="{MAKER}" StandardNameSpace="None"
 SchemaMajorVersion="1" SchemaMinorVersion="1" SchemaSubMinorVersion="0"
 MajorVersion="1" MinorVersion="0" SubMinorVersion="0"
 ProductGuid="5C0B5A19-0000-4000-8000-000000000001" VersionGuid="5C0B5A19-0000-4000-8000-000000000002"
 xmlns="http://www.genicam.org/GenApi/Version_1_1">
<Category Name="Root" NameSpace="Standard">{members}</Category>
{"".join(nodes)}<Port Name="Device" NameSpace="Standard"/>
</RegisterDescription>
"""


def _node(name: str, feature: Feature) -> str:
    body = f"<pValue>{name}Register</pValue>"
    if feature.choices:
        entries = (
            f'<EnumEntry Name="{choice}"><Value>{value}</Value></EnumEntry>'
            for choice, value in feature.choices.items()
        )
        body = "".join(entries) + body
    elif feature.kind == "Command":
        body += "<CommandValue>1</CommandValue>"
    else:
        body += "<Min>{}</Min><Max>{}</Max>".format(*feature.limits)
    return f'<{feature.kind} Name="{name}" NameSpace="Standard">{body}</{feature.kind}>\n'


def _register(name: str, feature: Feature, address: int) -> str:
    kind, sign = ("FloatReg", "") if feature.kind == "Float" else ("IntReg", "<Sign>Signed</Sign>")
    return (
        f'<{kind} Name="{name}Register"><Address>{address:#x}</Address><Length>{REGISTER_SIZE}</Length>'
        f"<AccessMode>{'RW' if feature.writable else 'RO'}</AccessMode><pPort>Device</pPort>"
        f"<Cachable>NoCache</Cachable>{sign}<Endianess>LittleEndian</Endianess></{kind}>\n"
    )
