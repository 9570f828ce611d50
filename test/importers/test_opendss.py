"""Importing OpenDSS scripts. OpenDSS itself, run on the plain script, is the reference."""

import os
import re
import signal
import textwrap

import numpy as np
import pytest

from dal_dispatch.case.model import bus_owners
from dal_dispatch.case.reader import load_case
from dal_dispatch.cli.main import main
from dal_dispatch.errors import InputError
from dal_dispatch.importers.network import Notes
from dal_dispatch.importers.opendss import reader, script, syntax
from dal_dispatch.plant.power_flow import AcNetwork

HEAD = """\
Clear
New Circuit.town basekv=12.47 pu=1.02 bus1=sub MVAsc3=200 MVAsc1=150
New Linecode.main nphases=3 units=km rmatrix=(0.35 | 0.16 0.34 | 0.15 0.17 0.36)
~ xmatrix=(1.0 | 0.5 1.05 | 0.42 0.38 1.03) cmatrix=(9 | -2 9 | -1 -2 9)
New Line.trunk bus1=sub bus2=mid linecode=main length=3
New Load.shops bus1=mid.1 phases=1 kv=7.2 kw=500 pf=0.9
"""
BASES = "\nSet VoltageBases=[12.47 4.16 0.4 0.208]\nCalcVoltageBases\n"
STEP_DOWN = "New Transformer.t buses=[mid low] kvs=[12.47 0.4] kvas=[400 400] xhl=5 %imag=1"
HOME = "New Load.home bus1=low.2 phases=1 kv=0.23 kw=40 kvar=15"
FOUR_WIRES = """
    New Linecode.four nphases=4 rmatrix=(.05|.01 .05|.01 .01 .05|.01 .01 .01 .07)
    ~ xmatrix=(.04|.02 .04|.02 .02 .04|.02 .02 .02 .04) cmatrix=(0|0 0|0 0 0|0 0 0 0)"""

CIRCUITS = {
    "loads": """
        New Line.side bus1=mid.3.1 bus2=side.3.1 phases=2 r1=.4 x1=.5 r0=.9 x0=1.4
        New Load.z bus1=side.1.3 phases=1 conn=delta model=2 kv=12.47 kw=300 kvar=90
        New Load.i bus1=mid conn=delta model=5 kv=12 kw=900 kvar=300 vmaxpu=1.01
        New Load.two bus1=side.1.3 phases=2 model=3 kv=13.8 kw=400 kvar=250
        New Load.cvr bus1=mid.2 phases=1 model=4 cvrwatts=.8 cvrvars=3 kv=8 kw=500 kvar=300
        New Load.zip bus1=mid kv=12.47 kw=600 kvar=200 model=8 zipv=[.2 .3 .5 .6 .1 .3 0]
        New Load.fixed bus1=mid kv=12.47 kw=200 status=fixed
        Set LoadMult=0.8""",
    "shunts": """
        New Capacitor.wye bus1=mid kv=12.47 kvar=600
        New Capacitor.delta bus1=mid conn=delta kv=13.2 kvar=300
        New Capacitor.floating bus1=mid bus2=mid.4.4.4 kv=12.47 kvar=300
        New Capacitor.pair bus1=mid.1.2 phases=1 conn=delta kv=12.47 kvar=100
        New Reactor.coil bus1=mid.3 phases=1 kv=7.2 kvar=80
        New Reactor.series bus1=mid bus2=far r=1 x=4
        New Load.far bus1=far kv=12.47 kw=700""",
    "delta to wye": f"{STEP_DOWN} conns=[delta wye] taps=[1 1.025]\n{HOME}",
    "leading": f"{STEP_DOWN} conns=[delta wye] leadlag=lead\n{HOME}",
    "wye to delta": f"{STEP_DOWN} conns=[wye delta]\n{HOME} bus1=low.1.2 kv=0.4",
    "step up": f"""
        New Transformer.t buses=[low mid] kvs=[0.4 12.47] conns=[wye delta] kvas=[400 400] xhl=5
        {HOME}""",
    "centre tap": """
        New Transformer.t phases=1 windings=3 buses=[mid.3 low.1.0 low.0.2] kvs=[7.2 .12 .12]
        ~ kvas=[25 25 25] %rs=[.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36 %noloadloss=.2 %imag=.5
        New Load.half bus1=low.1 phases=1 kv=.12 kw=9
        New Load.whole bus1=low.1.2 phases=1 kv=.24 kw=12 model=2""",
    "three windings": f"""
        New Transformer.t windings=3 buses=[mid low third] conns=[wye wye delta] xhl=5 xht=9 xlt=3
        ~ kvs=[12.47 .4 4.16] kvas=[400 400 400] %imag=1
        New Load.third bus1=third.1.2 phases=1 kv=4.16 kw=60
        {HOME}""",
    "regulators in open delta": """
        New Transformer.a phases=1 buses=[mid.1.2 out.1.2] kvs=[12.47 12.47] kvas=[2000 2000] xhl=1
        New Transformer.c like=a buses=[mid.3.2 out.3.2]
        New RegControl.a transformer=a winding=2 vreg=125 ptratio=104
        New RegControl.c like=a transformer=c
        New Line.common phases=1 bus1=mid.2 bus2=out.2 switch=yes
        New Load.out bus1=out conn=delta kv=12.47 kw=900""",
    "a neutral wire": f"""
        {STEP_DOWN} conns=[delta wye] wdg=2 bus=low.1.2.3.4 rneut=2 xneut=0{FOUR_WIRES}
        New Line.street bus1=low.1.2.3.4 bus2=end.1.2.3.4 linecode=four
        New Reactor.rod phases=1 bus1=end.4 r=5 x=0
        {HOME} bus1=end.2.4 kw=15""",
    "a neutral that starts in the ground": f"""
        {STEP_DOWN} conns=[delta wye]{FOUR_WIRES}
        New Line.street bus1=low.1.2.3.0 bus2=end.1.2.3.4 linecode=four
        New Line.earthed bus1=low.1.2.3.0 bus2=shed.1.2.3.0 linecode=four
        New Load.shed bus1=shed.1 phases=1 kv=.23 kw=10
        {HOME} bus1=end.2.4 kw=15""",
    "switches": """
        New Line.tie bus1=sub bus2=mid r1=1 x1=2 c1=0 c0=0
        New Line.loop bus1=sub bus2=mid r1=1 x1=3 r0=3 x0=7 c1=0 c0=0
        New Line.spur bus1=mid bus2=dark linecode=main
        New Line.off bus1=sub bus2=mid linecode=main enabled=no
        New Load.dark bus1=dark kv=12.47 kw=100
        New SwtControl.tie switchedobj=line.tie switchedterm=1 state=open normal=open lock=yes
        Open Line.tie 1
        Open Line.loop 2 3
        Open Line.spur 1""",
}


@pytest.fixture(scope="module")
def engines():
    """A new engine takes longer than a test, so all share two: the importer's, and their own."""
    script._probe()
    return script.new_engine(), script.new_engine()


@pytest.fixture(autouse=True)
def dss(engines, monkeypatch):
    def cleared():
        engines[0].Basic.ClearAll()
        return engines[0]

    monkeypatch.setattr(script, "new_engine", cleared)
    return engines[1]


def write(folder, text, name="Master.dss"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(textwrap.dedent(text))
    return folder / name


def read(folder, text, subsystems=1):
    notes = Notes()
    case, _ = reader.read_opendss(write(folder, HEAD + text), subsystems, notes)
    return case, " ".join(notes.sentences())


def command(path, out, *more):
    return main(["import", str(path), "--subsystems", "1", "--out", str(out), *more])


@pytest.mark.parametrize("name", CIRCUITS)
def test_the_written_case_has_the_phasors_that_opendss_finds(name, tmp_path, capsys, dss):
    path = write(tmp_path, HEAD + CIRCUITS[name] + BASES)
    assert command(path, tmp_path / "case") == 0
    assert float(re.search(r"nodes: (\S+) p.u.", capsys.readouterr().out)[1]) < 2e-5
    case = load_case(tmp_path / "case")
    kw, kvar = (
        np.array([sum(getattr(x, key) for x in case.loads if x.bus == b.id) for b in case.buses])
        for key in ("kw", "kvar")
    )
    ac = AcNetwork(case).solve(kw, np.zeros(1), load_kvar=kvar, unit_kvar=np.zeros(1))

    dss.Commands(f'Redirect "{path}"\nSet tolerance=1e-9 maxiterations=99 maxcontroliter=99\nSolve')
    compared = 0
    for bus, phasors in zip(case.buses, ac.phasors_pu, strict=True):
        if dss.Circuit.SetActiveBus(bus.id) >= 0:
            theirs = dict(
                zip(dss.Bus.Nodes(), np.array(dss.Bus.PuVoltage()).view(complex), strict=True)
            )
            expected = [theirs.get(node, np.nan) for node in (1, 2, 3)]
            assert phasors == pytest.approx(expected, abs=2e-5, nan_ok=True), bus.id
            compared += 1
    assert compared >= 2
    assert ac.substation_kw == pytest.approx(-dss.Circuit.TotalPower()[0], rel=1e-4)


def test_a_case_that_differs_from_opendss_says_so(tmp_path):
    second = "New Vsource.other bus1=mid basekv=12.47 pu=1.02 angle=10 MVAsc3=100 MVAsc1=100"
    assert "VOLTAGES DIFFER" in read(tmp_path, second + BASES)[1]


def test_units_shapes_ratings_and_coordinates_come_along(tmp_path):
    write(tmp_path, "bus,x,y\nSUB, 1, 2\nmid 3 4.5 ! the shops", "xy.csv")
    case, notes = read(
        tmp_path,
        """
        New LoadShape.day npts=2 interval=12 mult=(0.5 1) qmult=(0.2 0.4)
        New LoadShape.sun npts=4 minterval=360 mult=(0 2 4 0) action=normalize
        New LoadShape.metered npts=4 interval=6 mult=(10 40 20 30) useactual=yes
        Load.shops.daily=day
        New Load.pump bus1=mid kv=12.47 kw=1 pf=1 yearly=metered
        New PVSystem.Roof bus1=mid.2 phases=1 kv=7.2 pmpp=100 irradiance=.9 kva=110 kvarmax=30
        ~ kvarmaxabs=20 daily=sun
        New Storage.bat bus1=mid conn=delta kv=12.47 kwrated=50 kva=60 kwhrated=200 %stored=40
        ~ %reserve=10 %effcharge=95
        New Generator.roof bus1=mid.1.3 phases=1 kv=12.47 kw=80 kva=100 maxkvar=40 minkvar=-10
        Line.trunk.normamps=400
        New Line.unrated bus1=mid bus2=end linecode=main
        BusCoords xy.csv""",
    )
    assert (case.step_minutes, case.steps, case.base_kv) == (360, 4, 12.47)
    assert [(bus.x, bus.y) for bus in case.buses] == [(1, 2), (3, 4.5), (None, None)]
    assert [line.max_amps for line in case.lines] == [400, np.inf]
    shops, pump = case.loads
    columns = {name: values.tolist() for name, values in case.profiles.columns.items()}
    assert (columns[shops.profile], columns[shops.kvar_profile]) == (
        [0.5, 0.5, 1, 1],
        [0.2, 0.2, 0.4, 0.4],
    )
    assert pump.kw * case.profiles.columns[pump.profile] == pytest.approx([10, 40, 20, 30])
    (solar,), (battery,), (generator,) = case.solar, case.storage, case.generators
    assert (solar.id, solar.phase, solar.peak_kw, solar.rating_kva) == (
        "pvsystem_roof",
        "b",
        90,
        110,
    )
    assert (solar.min_kvar, solar.max_kvar, columns[solar.profile]) == (-20, 30, [0, 0.5, 1, 0])
    assert (battery.id, battery.connection, battery.capacity_kwh) == ("bat", "delta", 200)
    assert (battery.soc_initial, battery.soc_min, battery.charge_efficiency) == (0.4, 0.1, 0.95)
    assert (generator.phase, generator.max_kw, generator.min_kvar) == ("ac", 80, -10)
    assert "follow the transformers' ratings" in notes
    assert "DIFFER" not in notes


def test_a_rating_reaches_just_the_elements_that_batchedit_or_like_gives_it_to(tmp_path):
    case, _ = read(
        tmp_path,
        f"""
        New Line.side bus1=mid bus2=side linecode=main
        BatchEdit Line.^SI normamps=90
        {STEP_DOWN} normhkva=300
        New Transformer.u like=T buses=[mid other]""",
    )
    limits = {line.to_bus: min(line.max_amps, line.max_kva) for line in case.lines}
    assert limits == {"mid": np.inf, "side": 90, "low": 300, "other": 300}


def test_regulators_settle_although_the_script_never_solves(tmp_path):
    case, notes = read(tmp_path, CIRCUITS["regulators in open delta"] + BASES)
    tap = case.lines[1].windings[1].tap
    assert tap > 1.01
    assert f"Regulators are fixed at the taps that they have in a snapshot: a {tap:g}" in notes


@pytest.mark.parametrize(
    ("more", "least_pu", "warning"),
    [
        ("", 0.79, "WIDER BAND"),
        ("Set NormVminpu=0.95", 0.95, "OUT OF BAND"),
        ("New Generator.g bus1=mid.1 phases=1 kv=7.2 kw=2000 kvar=1000", 0.95, "Loads are"),
    ],
)
def test_only_a_default_band_that_no_unit_holds_is_widened(more, least_pu, warning, tmp_path):
    case, notes = read(tmp_path, f"Load.shops.kw=2500 vminpu=0.5\n{more}")
    assert case.voltage_min_pu == least_pu
    assert warning in notes


@pytest.mark.parametrize(
    ("more", "most_pu"), [("", 1.05), ("New Capacitor.c bus1=mid kv=12.47 kvar=1500", 1.07)]
)
def test_an_overload_widens_the_band_only_if_shedding_would_leave_it(more, most_pu, tmp_path):
    heavy = "Load.shops.bus1=mid phases=3 kv=12.47 kw=4000\nLine.trunk.normamps=50"
    case, notes = read(tmp_path, f"{heavy}\nVsource.source.pu=1.04\n{more}\nSet NormVminpu=0.8")
    assert "OVERLOADED" in notes
    assert case.voltage_max_pu == most_pu
    assert ("once overloaded lines are relieved" in notes) == bool(more)


@pytest.mark.parametrize(
    ("control", "phases"),
    [
        ("Recloser.r monitoredobj=line.tie\n~ state=open", []),
        ("Recloser.r monitoredobj=line.tie normal=open", []),
        ("Recloser.r monitoredobj=line.tie state=closed\n~ normal=open", ["abc"]),
        ("Fuse.f monitoredobj=line.tie state=[closed, open, closed]", ["ac"]),
        ("SwtControl.s switchedobj=line.tie\nBatchEdit SwtControl..* action=open", []),
    ],
)
def test_conductors_that_a_control_holds_open_are_left_out(control, phases, tmp_path):
    case, _ = read(tmp_path, f"New Line.tie sub mid main\nNew {control}")
    assert [line.conductors[0] for line in case.lines[1:]] == phases


def test_a_source_at_another_frequency_than_the_circuit_is_refused(tmp_path):
    with pytest.raises(InputError, match="DefaultBaseFrequency"):
        read(tmp_path, "Vsource.source.frequency=50")


def test_a_shape_that_opendss_leaves_empty_is_named(tmp_path):
    case, notes = read(tmp_path, "New LoadShape.day mult=(1 2)\nLoad.shops.daily=day")
    assert case.loads[0].profile is None
    assert "Shapes without npts are empty, so what follows them is constant: day" in notes


def test_subsystems_cut_no_neutral_wire_and_spare_transformers(tmp_path):
    text = CIRCUITS["a neutral that starts in the ground"] + BASES
    owner = bus_owners(read(tmp_path, text, subsystems=3)[0])
    assert owner["mid"] == owner["low"] == owner["end"]
    with pytest.raises(InputError, match="there can be only 4"):
        read(tmp_path, text, subsystems=5)


def test_names_from_windows_resolve(tmp_path):
    write(tmp_path, "1\n3\n", "Data (old)/Shapes/Day.CSV")
    lines = r"""
        New LoadShape.a npts=2 interval=12 mult=(file=shapes\day.csv)
        New LoadShape.b npts=2 interval=12 csv=.\SHAPES\day.csv
        New Load.b bus1=mid kv=12.47 daily=b
        Redirect C:\Users\engineer\Feeder\last.dss"""
    write(tmp_path, lines, "Data (old)/More.DSS")
    (tmp_path / "Data (old)/Last.dss").write_bytes(b"! \xe9\r\nLoad.shops.daily=a\0\r\n")
    case, _ = read(tmp_path, 'redirect "data (OLD)\\more"')
    assert [case.profiles.columns[name].tolist() for name in "ab"] == [[1, 3]] * 2


def test_abbreviations_variables_formulas_and_comments_mean_what_they_do_in_opendss(tmp_path):
    case, _ = read(
        tmp_path,
        """
        var @where=mid @size=(3 4 *)
        /* New Load.hidden bus1=mid kw=1
        */
        n object=LOAD.a 1 @where.2 7.2 @size // by position
        ~kvar = 5, vmi=.8!kw=1
        batchedit load.^a$ model=5""",
    )
    load = case.loads[1]
    assert (len(case.loads), load.id, load.phase, load.kw, load.kvar) == (2, "a", "b", 12, 5)
    assert (load.model_min_pu, load.kw_exponent) == (0.8, 1)


BAD_SHAPES = """
New LoadShape.untimed npts=2 interval=0 mult=(1 2)
New LoadShape.brief npts=2 sinterval=0.0001 mult=(1 2)
New LoadShape.negative npts=2 mult=(-0.1 1)"""


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Nwe Line.a", "'Nwe' is no command"),
        ("New Lien.a", "Did you mean line?"),
        ("New Line.a bus1=mid bus2=b lenght=2", "no property 'lenght'. Did you mean length?"),
        ("New Line.a bus1=mid bus2=b linecode=none2", "OpenDSS says: .*none2"),
        ("New Load.a bus1=mid kw=much", "OpenDSS says: .*much"),
        ("New Load.a bus1=mid phases=-1", "phases is '-1'"),
        ("Edit Load.nobody kw=1", "there is no load.nobody"),
        ("BatchEdit Load.* kw=1", "'\\*' is no regular expression"),
        ("Redirect gone.dss", "there is no file 'gone.dss'"),
        ("Redirect part.dss", "leads back to itself"),
        ("New Load.a bus1=@nowhere", "'@nowhere' has no value"),
        ("New Isource.a bus1=mid amps=5", "a case has no such element"),
        ("Reconductor line1=trunk line2=trunk editstring=(r1=1)", "does not run reconductor"),
        ("New Storage.a bus1=mid kv=12.47 %effcharge=150", "storage a: charge_efficiency is 1.5"),
        ("New Storage.a bus1=mid kwhrated=0", "storage.a: OpenDSS has no number for its %stored"),
        ("New Load.a bus1=mid kw=1,5", "load.a: its values give it no finite"),
        ("New Transformer.t buses=[mid low] kvs=[12.47 0]", "transformer.t: its values"),
        ("New Line.a bus1=mid bus2=b length=0", "OpenDSS says: Matrix Inversion Error"),
        ("New Load.a bus1=mid daily=untimed", "load.a: its shape untimed has no usable times"),
        ("New Load.a bus1=mid daily=brief", "load.a: its shape brief has no usable times"),
        ("New PVSystem.a bus1=mid daily=negative", "pvsystem.a: its shape falls to -0.1"),
        ("New PVSystem.a bus1=mid kv=12.47 kva=0", "pvsystem.a: kVA is 0"),
        ("New Transformer.t phases=1 buses=[mid.1 mid.2]", "transformer.t: a case knows"),
    ],
)
def test_a_bad_file_gets_its_name_line_and_cause(line, cause, tmp_path):
    write(tmp_path, f"! a part\n{line}", "part.dss")
    with pytest.raises(InputError, match=rf"part\.dss:2: .*{cause}"):
        read(tmp_path, f"{BAD_SHAPES}\nRedirect part.dss")


def test_a_file_without_a_circuit_is_refused(tmp_path, capsys):
    assert command(write(tmp_path, "New Linecode.a r1=1"), tmp_path / "out") == 2
    assert "Master.dss:1: OpenDSS says" in capsys.readouterr().err
    assert command(write(tmp_path, "! nothing"), tmp_path / "out") == 2
    assert "it defines no circuit" in capsys.readouterr().err


def test_a_crash_of_opendss_is_an_error_at_its_line(tmp_path, monkeypatch, capsys, dss):
    send = type(dss.Text).Command

    def crashing(text, line):
        if "load.shops" in line:
            os.kill(os.getpid(), signal.SIGKILL)
        send(text, line)

    monkeypatch.setattr(type(dss.Text), "Command", crashing)
    assert command(write(tmp_path, HEAD), tmp_path / "out") == 2
    assert "Master.dss:6: OpenDSS crashed here" in capsys.readouterr().err


# Each of these has OpenDSS write a file, start a program or load a library. All of them aim at the
# test's own folder, HERE.
SIDE_EFFECTS = """
    Solve
    Export voltages HERE/voltages.csv
    exp v HERE/short.csv
    var @verb=Export @place=HERE/variable.csv
    @verb voltages @place
    "Export" voltages HERE/quoted.csv
    Save circuit dir=HERE/saved
    Set editor=HERE/program.sh
    Show voltages
    FileEdit HERE/Master.dss
    DOScmd HERE/program.sh
    AlignFile HERE/Master.dss
    Distribute kw=10 file=HERE/distributed.dss
    Dump commands
    Set datapath=HERE/made
    Set rec=yes tracec=yes querylog=yes log=yes demand=yes
    ? Line.trunk.length
    New EnergyMeter.m Line.trunk 1 save
    New Monitor.m Line.trunk action=save
    New LoadShape.s npts=1 mult=(1) action=dblsave
    LoadShape.s.act=sngsave
    New LoadShape.t npts=1 mult=(1) dblfile="" d
    New Generator.g bus1=mid kv=12.47 kw=1 debugtrace=yes
    ~ userm=HERE/library.so
    Edit Generator.g D=1 HERE/library.so
    Generator.g.ShaftModel=HERE/library.so
    BatchEdit Generator..* deb=yes
    var @smuggled=(12.47" debugtrace=yes class="1)
    New Storage.s bus1=mid kv=12.47 dynadll=HERE/library.so
    New PVSystem.p bus1=mid kv=12.47 spectrum=@smuggled
    New "PVSystem.q debugtrace=yes" bus1=mid kv=12.47
    Solve mode=autoadd
    Solve mode=harmonics
    Compile part.dss
"""


def test_no_script_starts_loads_or_writes_anything(tmp_path, monkeypatch, dss, engines):
    engines[0].Basic.DataPath(str(tmp_path))  # where OpenDSS writes files that it names itself
    program = write(tmp_path, f"#!/bin/sh\ntouch {tmp_path}/started", "program.sh")
    program.chmod(0o755)
    write(tmp_path, f"Export currents {tmp_path}/redirected.csv", "part.dss")
    lines = SIDE_EFFECTS.replace("HERE", str(tmp_path))
    write(tmp_path, HEAD + lines)
    monkeypatch.chdir(tmp_path)
    sent, text = [], type(dss.Text)
    send = text.Command
    monkeypatch.setattr(text, "Command", lambda self, line: (sent.append(line), send(self, line)))
    before = sorted(tmp_path.rglob("*"))

    case, notes = read(tmp_path, lines)
    assert sorted(tmp_path.rglob("*")) == before
    assert os.getcwd() == str(tmp_path)  # noqa: PTH109
    assert len(sent) > 20
    assert not [line for line in sent if str(tmp_path) in line]
    assert len(case.units) == 5
    for word in ("export", "doscmd", "editor", "usermodel", "dynadll", "debugtrace", "action"):
        assert word in notes


@pytest.mark.parametrize(
    "value", ['1" debugtrace=yes x="', "a) b=c (", "x=y", "a !b", "a//b", "(", "' \" ) ]", "a,b"]
)
def test_a_value_stays_one_value_for_the_parser_of_opendss(value, dss):
    parser = dss.Parser
    parser.AutoIncrement(False)
    parser.CmdString(f"{syntax.Parameter('bus1', value)} next=1")
    assert (parser.NextParam(), parser.StrValue(), parser.NextParam()) == ("bus1", value, "next")
