import zipfile
from pathlib import Path

import pytest

from dal_dispatch.case.reader import load_case
from dal_dispatch.cli.main import main

VILLAGE = Path(__file__).parents[2] / "examples" / "village.m"


def run(folder, *options, source=VILLAGE):
    return main(["import", str(source), "--out", str(folder), *options])


def test_the_case_loads_and_carries_the_notes(tmp_path, capsys):
    assert run(tmp_path, "--subsystems", "3") == 0
    case = load_case(tmp_path)
    assert sum(bus.load_kw for bus in case.buses) == 950
    assert (case.lines[0].r_ohm, case.base_kv) == (0.32, 11)
    assert list(case.subsystems.values()) == [
        ("1", "2", "3"),
        ("11", "12", "13"),
        ("21", "22", "23"),
    ]
    *report, last = capsys.readouterr().out.splitlines()
    assert "- Left out, as branches out of service: 13-23." in report
    assert last == f"Wrote {tmp_path / 'case.yaml'}"
    text = (tmp_path / "case.yaml").read_text()
    assert text.startswith("".join(f"# {line}\n" for line in report))


def test_a_case_is_replaced_only_when_asked(tmp_path, capsys):
    (tmp_path / "case.yaml").write_text("mine")
    assert run(tmp_path, "--areas") == 2
    assert "Add --overwrite" in capsys.readouterr().err
    assert (tmp_path / "case.yaml").read_text() == "mine"
    assert run(tmp_path, "--areas", "--overwrite") == 0
    assert list(load_case(tmp_path).subsystems) == ["area1", "area2", "area3"]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (VILLAGE, ["--subsystems", "10"], "a number from 1 to 9"),
        (VILLAGE, ["--subsystems", "0"], "a number from 1 to 9"),
        (VILLAGE, ["--areas", "--days", "2"], "there are no profiles"),
        ("absent.m", ["--areas"], "there is no such file"),
        ("net.xlsx", ["--areas"], "neither .m nor .json"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, capsys, source, options, message):
    assert run(tmp_path / "out", *options, source=source) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_out_must_be_a_folder(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file", "--areas") == 2
    assert "Choose another --out" in capsys.readouterr().err


def test_an_ac_case(tmp_path):
    assert run(tmp_path, "--areas", "--network", "ac") == 0
    case = load_case(tmp_path)
    assert (case.network, case.grid[0].max_kvar, case.lines[2].max_kva) == ("ac", 1000, 500)


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("feeder/Master.DSS", "", "its master file"),
        ("feeder.txt", "Clear\nNew Circuit.town basekv=12.47", "its master file"),
        ("grid.xml", '<rdf:RDF xmlns:cim="http://iec.ch/TC57/CIM100#">', "from_cim"),
        ("model/20240101_EQ_V1.xml", "", "from_cim"),
        ("model.zip/town_EQ.xml", "", "from_cim"),
        ("case.raw", "", "psse2mpc"),
        ("case.json", '{"network": {"caseid": {}}}', "psse2mpc"),
        ("elec.nc", "", "PyPSA"),
        ("elec/buses.csv", "name,v_nom", "PyPSA"),
        ("notes.xml", "<notes/>", "neither .m nor .json"),
    ],
)
def test_other_formats_are_recognised(tmp_path, capsys, name, content, advice):
    source = tmp_path / name.partition("/")[0]
    if source.suffix == ".zip":
        with zipfile.ZipFile(source, "w") as archive:
            archive.writestr(name, content)
    else:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)
    assert run(tmp_path / "out", "--areas", source=source) == 2
    assert advice in capsys.readouterr().err
