"""The sections of a RAW file and the fields of their records, by revision.

A field is written NAME=default, with these marks:

    NAME        has no default          NAME=?      its default depends on other fields
    'NAME'      is text                 *NAME       is a bus
    …@31-       from revision 31        …@-30       up to revision 30

A record's last fields are not listed if nothing reads them.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cache

OLDEST, NEWEST = 29, 36

_SECTIONS = (
    "SYSTEM-WIDE@34-, BUS, LOAD, FIXED SHUNT@31-, VOLTAGE DROOP CONTROL@36-, GENERATOR, "
    "SWITCHING DEVICE RATING SET@36-, BRANCH, SYSTEM SWITCHING DEVICE@34-, TRANSFORMER, AREA, "
    "TWO-TERMINAL DC, VSC DC LINE, SWITCHED SHUNT@-30, IMPEDANCE CORRECTION, MULTI-TERMINAL DC, "
    "MULTI-SECTION LINE, ZONE, INTER-AREA TRANSFER, OWNER, FACTS DEVICE, SWITCHED SHUNT@31-, "
    "GNE@32-, INDUCTION MACHINE@33-, LOAD TYPE@36-, INTERFACE@36-, INTERFACE ELEMENT@36-, "
    "SUBSTATION@34-"
)
#: The sections that change no flow, limit or inverter. All others are read, or refused.
HARMLESS = (
    *("SYSTEM-WIDE", "SWITCHING DEVICE RATING SET", "AREA", "MULTI-SECTION LINE", "ZONE"),
    *("INTER-AREA TRANSFER", "OWNER", "LOAD TYPE", "INTERFACE", "INTERFACE ELEMENT"),
)
#: Other names that the comments on end marks give to sections.
ALIASES = {
    "VOLTAGE SOURCE CONVERTER": "VSC DC LINE",
    "FACTS CONTROL DEVICE": "FACTS DEVICE",
    "GNE DEVICE": "GNE",
    "AREA INTERCHANGE": "AREA",
    "IMPEDANCE CORRECTION TABLE": "IMPEDANCE CORRECTION",
    "TWO-TERMINAL DC LINE": "TWO-TERMINAL DC",
    "MULTI-TERMINAL DC LINE": "MULTI-TERMINAL DC",
}


def _ratings(first: int, revisions: str) -> str:
    return " ".join(f"RATE{n}=0@{revisions}" for n in range(first, 13))


_RATINGS = f"RATE1=0 RATE2=0 RATE3=0 {_ratings(4, '34-')}"
_RECORDS = {
    "HEADER": "IC=0 SBASE=100 REV=? XFRRAT=0 NXFRAT=0 BASFRQ=0",
    "BUS": "I 'NAME' BASKV=0 IDE=1 GL=0@-30 BL=0@-30 AREA=1 ZONE=1 OWNER=1@31- VM=1 VA=0 "
    "NVHI=1.1@33- NVLO=0.9@33-",
    "LOAD": "*I 'ID'=1 STATUS=1 AREA=1 ZONE=1 PL=0 QL=0 IP=0 IQ=0 YP=0 YQ=0 OWNER=1@34- "
    "SCALE=1@34- INTRPT=0@34- DGENP=0@34- DGENQ=0@34- DGENF=0@34-",
    "FIXED SHUNT": "*I 'ID'=1 STATUS=1 GL=0 BL=0",
    "GENERATOR": "*I 'ID'=1 PG=0 QG=0 QT=9999 QB=-9999 VS=1 'IREG'=0 NREG=0@35- MBASE=? ZR=0 ZX=1 "
    "RT=0 XT=0 GTAP=1 STATUS=1 RMPCT=100 PT=9999 PB=-9999 'BASLOD'@35- "
    + "".join(f"'O{n}' 'F{n}' " for n in range(1, 5))
    + "WMOD=0@31- WPF=1@31-",
    "BRANCH": f"*I *J 'ID'=1 R=0 X B=0 'NAME'@34- {_RATINGS} GI=0 BI=0 GJ=0 BJ=0 STATUS=1 BP=0@36-",
    "SYSTEM SWITCHING DEVICE": f"*I *J 'ID'=1 X=0 {_ratings(1, '34-35')} 'RSETNAM'@36- STATUS=1",
    "TRANSFORMER": "*I *J *K=0 'ID'=1 CW=1 CZ=1 CM=1 MAG1=0 MAG2=0 NMETR=2 'NAME' STATUS=1 "
    + "".join(f"'O{n}'@34- 'F{n}'@34- " for n in range(1, 5))
    + "'VECGRP'@34- ZCOD=0@34-",
    "IMPEDANCE": "R1-2=0 X1-2 SBASE1-2=0 R2-3=0 X2-3=? SBASE2-3=0 R3-1=0 X3-1=? SBASE3-1=0 "
    "VMSTAR=1 ANSTAR=0",
    "WINDING": f"WINDV=0 NOMV=0 ANG=0 {_RATINGS} COD=0 'CONT' NODE=0@35- RMA=0 RMI=0 VMA=0 VMI=0 "
    "NTP=0 TAB=0",
    "TWO-TERMINAL DC": "'ID' STATUS=0 RDC=0 SETVL=0 VSCHD=0 VCMOD=0 RCOMP=0",
    "CONVERTER": "*I NB=1 ANMX=0 ANMN=0 RC=0 XC=0 EBAS=0 TR=1 TAP=1",
    "VSC DC LINE": "'ID' STATUS=1 RDC=0",
    "VSC": "*I TYPE=0 MODE=1 DCSET=0 ACSET=1 ALOSS=0 BLOSS=0 MINLOSS=0 SMAX=0 IMAX=0 PWF=1 "
    "MAXQ=9999 MINQ=-9999 'REMOT'=0",
    "MULTI-TERMINAL DC": "'ID' NCONV NDCBS NDCLN STATUS=0",
    "FACTS DEVICE": "'ID' *I *J=0 STATUS=1 PDES=0 QDES=0 VSET=1 SHMX=9999 TRMX=0 VTMN=0 VTMX=0 "
    "VSMX=0 IMX=0 LINX=0 RMPCT=100@30- 'OWNER' SET1=0 SET2=0 VSREF=0 'IREG'=0@31-",
    "SWITCHED SHUNT": "*I 'ID'=1@35- MODSW=1 ADJM=0@32- STATUS=1@32- VSWHI=1 VSWLO=1 'SWREG' "
    "NREG=0@35- RMPCT=100@30- 'RMIDNT' BINIT=0",
    "GNE": "STATUS=1",
    "INDUCTION MACHINE": "*I 'ID'=1 STATUS=1",
    # Revision 23 gives a transformer the shunts of a line.
    "TRANSFORMER SHUNT": "B=0 GI=0 BI=0 GJ=0 BJ=0",
    "NODE": "NI 'NAME' *I STATUS=1",
    "SWITCH": "NI NJ 'ID'=1 'NAME' TYPE=1 STATUS=1",
}
RECORDS = tuple(_RECORDS)
_NOTATION = re.compile(r"([*']?)([^'=@]+)'?(?:=([^@]*))?(?:@(\d*)-(\d*))?")


@dataclass(frozen=True)
class Field:
    """One field of a kind of record, in one revision."""

    name: str
    is_text: bool
    is_bus: bool
    #: The value of an empty field, or None if it must be given.
    default: float | str | None
    #: The field's place in its record, or None in a revision that does not have it.
    position: int | None


def _parse(entry: str, revision: int) -> tuple[str, str, str | None, bool]:
    match = _NOTATION.fullmatch(entry)
    assert match is not None
    mark, name, default, first, last = match.groups()
    return mark, name, default, int(first or OLDEST) <= revision <= int(last or NEWEST)


def sections(revision: int) -> list[str]:
    entries = (_parse(entry, revision) for entry in _SECTIONS.split(", "))
    return [name for _, name, _, present in entries if present]


@cache
def fields(record: str, revision: int) -> dict[str, Field]:
    """The fields of this kind of record in this revision, by their names."""
    found, count = {}, 0
    for entry in _RECORDS[record].split():
        mark, name, stated, present = _parse(entry, revision)
        default: float | str | None = stated
        if mark == "'":
            default = stated or ""
        elif stated is not None:
            default = math.nan if stated == "?" else float(stated)
        found[name] = Field(name, mark == "'", mark == "*", default, count if present else None)
        count += present
    return found
