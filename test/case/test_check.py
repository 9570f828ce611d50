from dal_dispatch.cli.main import main


def test_a_sound_case_is_summed_up(capsys):
    assert main(["check", "pge69"]) == 0
    output = capsys.readouterr().out
    assert "buses 69, lines 68, subsystems 8" in output
    assert "96 steps of 15 min, horizon 4" in output
    assert "56,260.2 kWh" in output
    assert "Note" not in output


def test_a_meshed_case_gets_the_transport_note(capsys):
    assert main(["check", "ring6"]) == 0
    assert "Kirchhoff's voltage law" in capsys.readouterr().out


def test_notes_on_what_is_legal_but_suspect(tmp_path, capsys):
    (tmp_path / "case.yaml").write_text(
        "step_minutes: 60\nhorizon: 1\nsubsystems: {a: [1, 2]}\n"
        "buses: [{id: 1}, {id: 2, load_kw: 5}]\n"
        "grid: [{id: m, bus: 1, import_kw: 1, export_kw: 1, cost_linear: 80, export_price: 90}]"
    )
    assert main(["check", str(tmp_path)]) == 0
    output = capsys.readouterr().out
    for note in ("2 islands", "load is shed: 2.", "reaches 80 per kWh", "in 24 of 24 steps"):
        assert note in output


def test_a_bad_case_exits_with_2_and_all_its_problems(tmp_path, capsys):
    (tmp_path / "case.yaml").write_text("horizon: 0\nbuses: [{id: 1}]\n")
    assert main(["check", str(tmp_path)]) == 2
    output = capsys.readouterr()
    assert (output.out, len(output.err.splitlines())) == ("", 3)
