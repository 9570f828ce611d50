"""SunSpec devices as they are found in the field. Each keeps its true power in `watts`."""

import time

from devices.lab_bench import Refusal, SunSpec


def _is_overdue(device, timer):
    return device.reverts and 0 < (device[timer] or 0) < time.monotonic() - device.written_s


def _make(models, physics, **options):
    device = SunSpec({id: points for id, points in models.items() if points}, physics, **options)
    device.watts, device.gain, device.reverts, device.sun = 0, 1, True, 8000
    return device


def _changed(models, changes):
    for id, points in (changes or {}).items():
        models[id] = points and models.get(id, {}) | points
    return models


def battery_704(changes=None, shown_in="701.W", **options):
    """100 kW out and 80 kW in, with WSet. It follows WSetPct too, if that is implemented."""

    def physics(d):
        if _is_overdue(d, "704.WSetRvrtTms"):
            d["704.WSetEna"] = d["704.WSetEnaRvrt"]
            for name in ("704.WSet", "704.WSetPct"):
                if d[name] is not None:
                    d[name] = d[f"{name}Rvrt"]
        if d["704.WSetEna"] != 1:
            d.watts = 1234  # its own control
        elif d["704.WSetMod"] == 0:
            d.watts = d.gain * d["704.WSetPct"] * (d["702.WMax"] or 100e3) / 100
        else:
            d.watts = d.gain * d["704.WSet"]
        d[shown_in] = d.watts
        if d["704.VarSetEna"]:
            percent = {0: 100e3, 1: 40e3}.get(d["704.VarSetMod"])
            var = d["704.VarSetPct"] * percent / 100 if percent else d["704.VarSet"]
            d["701.Var"] = var

    timer = {"WSetEna": 0, "WSetMod": 1, "WSetEnaRvrt": 0, "WSetRvrtTms": 0}
    models = {
        713: {"SoC": 555, "Pct_SF": -1},
        704: timer | {"WSet": 0, "WSetRvrt": 0, "WSet_SF": 1},
        701: {"W": 0, "W_SF": 1, "Var": 0, "Var_SF": 1},
        702: {"WMaxRtg": 1000, "WChaRteMaxRtg": 800, "W_SF": 2},
    }
    return _make(_changed(models, changes), physics, **options)


IN_PERCENT = {"WSet": None, "WSetPct": 0, "WSetPctRvrt": 0, "WSetPct_SF": -2}


def agate(maker="FranklinWH Technologies", version="V10R01B04D00"):
    """Ratings of 0, the grid meter in model 701, and a timer that only counts."""
    changes = {
        1: {"Mn": maker, "Md": "aGate X", "Vr": version, "SN": "F-1"},
        701: {"W": -333},
        702: {"WMaxRtg": 0, "WMax": 0, "WChaRteMaxRtg": 500, "WDisChaRteMaxRtg": 500},
        704: {"WSetRvrtRem": 9},
        714: {"NPrt": 0, "DCW": 0, "DCW_SF": 1},
    }
    device = battery_704(changes, shown_in="714.DCW", base=0)
    device.reverts = False
    return device


def hybrid_124(changes=None, labels=("MPPT 1", "StCha 2", "StDisCha 3"), **options):
    """A 50 kW battery behind model 124, and solar power behind model 123, in one inverter."""

    def physics(d):
        if _is_overdue(d, "124.InOutWRte_RvrtTms"):
            d["124.StorCtl_Mod"] = 0
        mode, d.watts = d["124.StorCtl_Mod"], 1234
        if mode & 2:
            d.watts = min(d.watts, d["124.OutWRte"] * 500)
        if mode & 1:
            d.watts = max(d.watts, -d["124.InWRte"] * 500)
        d.watts = d.watts if d["124.ChaGriSet"] != 0 else max(d.watts, 0)
        sun = min(d.sun, d["123.WMaxLimPct"] * 600) if d["123.WMaxLim_Ena"] else d.sun
        d["113.W"], d["160.1.DCW"] = sun + d.watts, sun
        d["160.2.DCW"], d["160.3.DCW"] = max(-d.watts, 0), max(d.watts, 0)

    window = {"OutWRte": 10000, "InWRte": 10000, "InOutWRte_SF": -2, "InOutWRte_RvrtTms": 0}
    models = {
        113: {"W": 0.0},
        120: {"WRtg": 600, "WRtg_SF": 2},
        123: {"WMaxLimPct": 100, "WMaxLimPct_SF": 0, "WMaxLim_Ena": 0, "WMaxLimPct_RvrtTms": 0},
        160: {"DCW_SF": 0, "N": 3, "module": [{"IDStr": label, "DCW": 0} for label in labels]},
        124: window
        | {"WChaMax": 5000, "WChaMax_SF": 1, "StorCtl_Mod": 0, "ChaGriSet": 0}
        | {"ChaState": 4200, "ChaState_SF": -2},
    }
    device = _make(_changed(models, changes), physics, **options)
    write = device.write

    def refuse_an_empty_window(function, address, words):
        before = dict(device.words)
        write(function, address, words)
        if device["124.OutWRte"] < -device["124.InWRte"]:
            device.words = before
            raise Refusal(3)

    device.write = refuse_an_empty_window
    return device


def inverter(measured_in=103, curtailed_in=123, changes=None, **options):
    """10 kW of solar power, of which `sun` watts are on offer."""
    limit, switch, timer = {
        123: ("123.WMaxLimPct", "123.WMaxLim_Ena", "123.WMaxLimPct_RvrtTms"),
        704: ("704.WMaxLimPct", "704.WMaxLimPctEna", "704.WMaxLimPctRvrtTms"),
    }[curtailed_in]

    def physics(d):
        if _is_overdue(d, timer):
            d[switch] = (curtailed_in == 704 and d["704.WMaxLimPctEnaRvrt"]) or 0
            if curtailed_in == 704:
                d[limit] = d["704.WMaxLimPctRvrt"]
        d.watts = d[f"{measured_in}.W"] = min(d.sun, d[limit] * 100) if d[switch] else d.sun
        if curtailed_in == 123 and d["123.VArPct_Ena"]:
            percent = d["123.VArMaxPct"] * 50 if d["123.VArPct_Mod"] == 2 else None
            d["103.VAr"] = d["123.VArWMaxPct"] * 100 if percent is None else percent

    points = {name.partition(".")[2]: 0 for name in (limit, switch, timer)}
    models = {
        measured_in: {"W": 0.0} if measured_in in (111, 112, 113) else {"W": 0, "W_SF": 0},
        curtailed_in: points | {"WMaxLimPct": 1000, "WMaxLimPct_SF": -1},
    }
    if curtailed_in == 704:
        models[704] |= {"WMaxLimPctRvrt": 0, "WMaxLimPctEnaRvrt": 1}
        models[702] = {"WMaxRtg": 10000, "W_SF": 0}
    else:
        models |= {120: {"WRtg": 125, "WRtg_SF": 2}, 121: {"WMax": 1000, "WMax_SF": 1}}
    return _make(_changed(models, changes), physics, **options)


def meter(model=203, watts=4200):
    scaled = {"W": watts // 10, "W_SF": 1, "VAR": -7, "VAR_SF": 2}
    return SunSpec({model: scaled if model < 210 else {"W": float(watts), "VAR": -700.0}})
