"""Files in the layouts of real sources. The layouts are theirs; the values are made up."""

from datetime import datetime, timedelta
from pathlib import Path

import pytest
import yaml

from dal_dispatch import simulate
from dal_dispatch.case.reader import load_case
from dal_dispatch.cli.main import main
from dal_dispatch.state import State

INPUTS = Path(__file__).parent / "inputs"
MIDNIGHT = datetime(2024, 6, 21)


@pytest.mark.parametrize("folder", sorted(INPUTS.iterdir()), ids=lambda path: path.name)
def test_reference_inputs(folder, problems_of):
    expected = yaml.safe_load((folder / "expected.yaml").read_text())
    if words := expected.get("error_names"):
        (problem,) = problems_of(load_case, folder)
        assert all(word in problem for word in words)
    elif "total_cost" in expected:
        cost = simulate(folder).summary["total_cost"]
        assert cost == pytest.approx(expected["total_cost"], abs=1e-3)
    else:
        case = load_case(folder)
        load_kw = case.loads_kw(case.ahead(State(profile_step=0), case.steps)).sum(axis=0)
        assert load_kw == pytest.approx(expected["load_kw"], abs=expected.get("within", 1e-9))


def day(head, *rows, minutes=60, foot=""):
    """21 June 2024. A row spells its start `t`, its end `e`, its hour `h` and its number `n`."""
    lines = [head] if head else []
    for n in range(1440 // minutes):
        t, e = (MIDNIGHT + timedelta(minutes=k * minutes) for k in (n, n + 1))
        fields = {"t": t, "e": e, "h": t.hour, "he": t.hour + 1, "n": n, "k": n + 1}
        fields |= {"q": t.minute // minutes + 1, "last": e - timedelta(seconds=1)}
        fields["unix"] = 1718928000 + 60 * n * minutes
        lines += [row.format(**fields) for row in rows]
    return "\n".join([*lines, foot])


EPW_HEAD = """LOCATION,Town,ST,USA,TMYx,725090,42.36,-71.01,-5.0,3.7
DESIGN CONDITIONS,0
TYPICAL/EXTREME PERIODS,0
GROUND TEMPERATURES,0
HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0
COMMENTS 1,"Period of Record=2009-2023"
COMMENTS 2,
DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31"""
EPW_ROW = "2024,6,21,{he},60,?9?9,9.0,3.9,65,101300,0,0,0,{n},0,0,0,0,0,0,190,4.6,10,10,16.1,77777"
SMA_HEAD = """sep=;
Version CSV1|Tool SE|Linebreaks CR/LF|Delimiter semicolon|Decimalpoint comma|Precision 3

;SN: 2100000001;SN: 2100000001;SN: 2100000002;SN: 2100000002
;SB 4000TL-20;SB 4000TL-20;SB 4000TL-20;SB 4000TL-20
;2100000001;2100000001;2100000002;2100000002
;Total yield;Power;Total yield;Power
;Counter;Analog;Counter;Analog
dd.MM.yyyy HH:mm:ss;kWh;kW;kWh;kW"""
CAISO_ROW = "{t:%FT%T}-00:00,{e:%FT%T}-00:00,2024-06-20,{he},0,NP15,"

# The entry, the file, the zone's hours ahead of UTC if it names one, and the minutes of a row.
SOURCES = {
    "SMA Sunny Explorer": (
        "column: Power (2)",
        day(SMA_HEAD, "{t:%d.%m.%Y %T};70860,938;9,000;7,784;{n},000", minutes=15).encode("utf-16"),
        None,
        15,
    ),
    "Fronius Solar.web": (
        "column: PV production, quantity: energy, scale: 0.25",
        day(
            "Date and time,Energy | Symo 8.2-3-M (1),PV production\n[dd.MM.yyyy HH:mm],[Wh],[Wh]",
            "{t:%d.%m.%Y %H:%M},7,{n}",
            minutes=15,
        ),
        None,
        15,
    ),
    "SolarEdge": (
        "column: Inv1 Pac",
        day("Time,Inv1 Eac (Wh),Inv1 Pac (W)", '{t:%m/%d/%Y %H:%M},"","{n}"'),
        None,
        60,
    ),
    "Open Power System Data": (
        "column: DE_load_actual",
        day(
            "utc_timestamp,cet_cest_timestamp,DE_load_actual",
            "{t:%FT%T}Z,{e:%FT%T}+0100,{n}",
        ),
        0,
        60,
    ),
    "EPW": ("column: Global Horizontal Radiation", day(EPW_HEAD, EPW_ROW), -5, 60),
    "TMY3": (
        "column: GHI",
        day(
            '690150,"PALMS, WEST",CA,-8.0,34.300,-116.167,626\n'
            "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),GHI source",
            "06/21/2024,{he:02}:00,{n},1",
        ),
        -8,
        60,
    ),
    "NSRDB": (
        "column: GHI",
        day(
            "Source,Location ID,Latitude,Time Zone,Elevation,Local Time Zone,GHI Units\n"
            "NSRDB,94018,33.45,0,331,-7,w/m2\nYear,Month,Day,Hour,Minute,GHI,Cloud Type",
            "2024,6,21,{h},30,{n},{q}",
        ),
        0,
        60,
    ),
    "WIND Toolkit": (
        "column: wind speed at 100m",
        day(
            "SiteID,853222,Site Timezone,-7,Data Timezone,0,Longitude,-105.2\n"
            "Year,Month,Day,Hour,Minute,wind speed at 100m (m/s)",
            "2024,6,21,{h},0,{n}",
        ),
        0,
        60,
    ),
    "Open-Meteo": (
        "column: shortwave_radiation",
        day(
            "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
            "40.7,-74.0,32.0,-14400,America/New_York,GMT-4\n\ntime,shortwave_radiation (W/m²)",
            "{t:%FT%H:%M},{n}",
        ),
        -4,
        60,
    ),
    "NASA POWER": (
        "column: ALLSKY_SFC_SW_DWN",
        day(
            "-BEGIN HEADER-\nDates (month/day/year): 06/21/2024 through 06/21/2024 in UTC\n"
            "The value for missing source data that cannot be computed: -999\n-END HEADER-\n"
            "YEAR,MO,DY,HR,ALLSKY_SFC_SW_DWN",
            "2024,6,21,{h},{n}",
        ),
        0,
        60,
    ),
    "renewables.ninja": (
        "column: electricity",
        day(
            "# Renewables.ninja Solar PV (Point API) - 52.5, 13.4\n"
            '# {"units": {"time": "UTC", "local_time": "Europe/Berlin", "electricity": "kW"}}\n'
            "time,local_time,electricity",
            "{t:%F %H:%M},{e:%F %H:%M},{n}",
        ),
        0,
        60,
    ),
    "Solcast": (
        "column: ghi",
        day("ghi,period_end,period", "{n},{e:%FT%T}+00:00,PT30M", minutes=30),
        0,
        30,
    ),
    "SMARD": (
        "column: Total (grid load)",
        day(
            "Start date;End date;Total (grid load) [MWh] Original resolutions;Total (other) [MWh]",
            "{t:%b %d, %Y %I:%M %p};{e:%b %d, %Y %I:%M %p};{n}.00;1,234.50",
        ),
        None,
        60,
    ),
    "Energinet": (
        "column: SpotPriceEUR, where: {PriceArea: DK2}",
        day(
            "HourUTC;HourDK;PriceArea;SpotPriceEUR",
            "{t:%F %H:%M};{e:%F %H:%M};DK1;99,50",
            "{t:%F %H:%M};{e:%F %H:%M};DK2;{n},00",
        ),
        0,
        60,
    ),
    "ENTSO-E": (
        "column: Day-ahead Price, where: {Sequence: Sequence 1}",
        day(
            "MTU (UTC),Area,Sequence,Day-ahead Price (EUR/MWh)",
            "{t:%d/%m/%Y %T} - {e:%d/%m/%Y %T},BZN|DE-LU,Sequence 1,{n}",
            "{t:%d/%m/%Y %T} - {e:%d/%m/%Y %T},BZN|DE-LU,Sequence 2,99",
            minutes=15,
        ),
        0,
        15,
    ),
    "ERCOT day-ahead": (
        "column: SettlementPointPrice, where: {SettlementPoint: HB_WEST}",
        day(
            "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
            "06/21/2024,{he:02}:00,HB_NORTH, 99,N",
            "06/21/2024,{he:02}:00,HB_WEST, {n},N",
        ),
        None,
        60,
    ),
    "ERCOT real time": (
        "column: Price",
        day(
            "DeliveryDate,DeliveryHour,DeliveryInterval,Price", "06/21/2024,{he},{q},{n}", minutes=5
        ),
        None,
        5,
    ),
    "CAISO": (
        "column: MW, where: {LMP_TYPE: LMP}",
        day(
            "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,OPR_INTERVAL,NODE,LMP_TYPE,MW",
            CAISO_ROW + "MCC,99",
            CAISO_ROW + "LMP,{n}",
        ),
        0,
        60,
    ),
    "AEMO": (
        "column: RRP, time_zone: UTC+10",
        day("REGION,SETTLEMENTDATE,RRP,PERIODTYPE", "SA1,{e:%Y/%m/%d %T},{n},TRADE", minutes=5),
        10,
        5,
    ),
    "NESO": (
        "column: ND",
        day("SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND", "21-JUN-2024,{k},{n}", minutes=30),
        None,
        30,
    ),
    "Nord Pool": (
        "column: SE3",
        day("Elspot Prices in EUR/MWh\n;Hours;SE3", "21-06-2024;{t:%H}\xa0-\xa0{e:%H};{n},00"),
        None,
        60,
    ),
    "InfluxDB 1": (
        "column: value",
        day("name,time,value", "power,{unix}000000000,{n}"),
        0,
        60,
    ),
    "Grafana": (
        "column: Power, scale: 1000",
        day('"Time","Power"', "{t:%F %T},{n} W"),
        None,
        60,
    ),
    "a meter that stamps the last second": (
        "column: kW",
        day("Read at,kW", "{last:%F %T},{n}", minutes=15),
        None,
        15,
    ),
    "a meter whose midnight keeps the date": (
        "column: kW",
        day("Datum;Zeit;kW", "21.06.2024;{e:%H:%M};{n}", minutes=15),
        None,
        15,
    ),
    "a spreadsheet's dates beside hours": (
        "column: kW",
        day("Exported,Date,Hour,kW", "2024-07-01 09:13,2024-06-21 00:00:00,{he},{n}"),
        None,
        60,
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_sources(read, name):
    entry, text, offset, minutes = SOURCES[name]
    case = read(text, step=minutes, source=f"name: x, {entry}")
    assert case.profiles.columns["x"] == pytest.approx(range(1440 // minutes))
    assert case.profiles.start.replace(tzinfo=None) == MIDNIGHT
    assert case.profiles.start.utcoffset() == (None if offset is None else timedelta(hours=offset))


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("Energinet", "PriceArea"),
        ("ENTSO-E", "Sequence"),
        ("ERCOT day-ahead", "SettlementPoint"),
        ("CAISO", "LMP_TYPE"),
    ],
)
def test_without_where_the_error_names_the_column(read, problems_of, name, column):
    entry, text, *_ = SOURCES[name]
    (problem,) = problems_of(read, text, source=f"name: x, {entry.split(', where')[0]}")
    assert f"column '{column}' tells apart" in problem
    assert f"where: {{{column}: " in problem


def test_energy_named_in_a_row_of_units_is_not_taken_for_power(read, problems_of):
    text = SOURCES["Fronius Solar.web"][1]
    (problem,) = problems_of(read, text, source="name: x, column: PV production, scale: 0.001")
    assert "Give quantity: energy" in problem
    assert read(text, step=15, source="name: x, column: PV production, scale: 0.012").steps == 96


@pytest.mark.parametrize(
    ("name", "old", "new"), [("NASA POWER", ",5,5", ",5,-999"), ("EPW", ",0,5,0", ",0,9999,0")]
)
def test_a_code_for_a_missing_value_is_no_value(read, problems_of, name, old, new):
    entry, text, *_ = SOURCES[name]
    (problem,) = problems_of(read, text.replace(old, new), source=f"name: x, {entry}")
    assert "has no value from 2024-06-21 05:00 to 2024-06-21 06:00" in problem


def test_check_says_how_a_file_was_understood(capsys):
    for name in ("one-sensor-chosen", "zone-stated-above-the-header", "hour-ending-heading"):
        assert main(["check", str(INPUTS / name)]) == 0
    said = capsys.readouterr().out
    for words in (
        "data.csv, where entity_id is sensor.house_power\n",
        "time column 'last_changed', zone UTC (from the rows), start stamps\n",
        "6 of 12 rows kept, each 60 min long, from 2024-06-21 00:00 to 2024-06-21 06:00\n",
        "time column 'time', zone UTC (from line 2)",
        "no time zone, end stamps (from the heading)",
    ):
        assert words in said


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("Date,Hour", "2024-06-21,HE{he:02}"),
        ("Date,Delivery Hour", "2024-06-21,{he}.0"),
        ("Date,Time", "2024-06-21,{h}"),
        ("Date,Time", "2024-06-21,{e:%H%M}"),
        ("Date,From,To", "2024-06-21,{h},{he}"),
        ("Date,Period", "2024-06-21,{h} to {he}"),
        ("Date (HE)", "06/21/2024 {he:02}"),
        ("ID,MESS_DATUM", "44,{t:%Y%m%d%H}"),
        ("Year,Month,Day,Period", "2024,6,21,{k}"),
        ("Bill start,Bill end,Date,Time", "2024-06-01,2024-06-30,2024-06-21,{t:%H:%M}"),
        ("valid,query_end", "{t},2024-06-22 00:00"),
        ("issued,Year,Month,Day,Hour", "2024-06-20 12:00,2024,6,21,{h}"),
        ("Local time at end of hour,UTC time at end of hour", "{e},{t}"),
    ],
)
def test_time_columns(read, head, row):
    profiles = read(day(f"{head},x", row + ",{n}", foot="24 lines,")).profiles
    assert (profiles.start, profiles.columns["x"].tolist()) == (MIDNIGHT, list(range(24)))
