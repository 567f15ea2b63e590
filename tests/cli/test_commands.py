import sys
from pathlib import Path

import pytest

import twostage_stan
from tests.commands import run_command, status_of, write_panel

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["--formula", "y ~ x2"], "x1"),
        (["--family", "gama"], "gamma"),
        (["--family", "zinb"], "gamma"),
        (["--spatial", "gp"], "--coords"),
        (["--prior", "variance"], "="),
        (["--prior", "shape=gamma(-1, 1)"], "positive"),
        (["--ess", "0"], "--ess"),
        (["--draws", "100"], "--ess"),
        (["--paper-lengths"], "--method paper"),
        (["--case", "count"], "--case"),
        (["--resume"], "--out"),
        (["--workers", "0"], "--workers"),
        (["--ess", "1000000", "--method", "paper", "--draws", "10000000", "--chains", "256"], "memory"),
    ],
)
def test_bad_input_is_refused_before_anything_is_built(tmp_path, monkeypatch, capsys, change, message):
    monkeypatch.setenv("TWOSTAGE_STAN_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    assert status_of("fit", *write_panel(tmp_path), *change) == 2
    assert message in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"panel.csv", "edges.csv"}


def test_results_are_never_overwritten_unasked(tmp_path, capsys):
    arguments = ["fit", *write_panel(tmp_path), "--ess", 30, "--no-report", "--quiet", "--out"]
    assert status_of(*arguments, tmp_path, "--overwrite") == 2
    assert "not a run's" in capsys.readouterr().err

    out = tmp_path / "run"
    assert status_of(*arguments, out, "--seed", 1) == 0
    (out / "notes.txt").write_text("mine")
    assert status_of(*arguments, out, "--seed", 2) == 2
    assert twostage_stan.load(out).info["settings"]["seed"] == 1
    assert status_of(*arguments, out, "--seed", 2, "--overwrite") == 0
    assert twostage_stan.load(out).info["settings"]["seed"] == 2
    assert (out / "notes.txt").read_text() == "mine"


def test_check_describes_without_stan(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TWOSTAGE_STAN_CACHE", str(tmp_path / "cache"))
    assert status_of("check", *write_panel(tmp_path)) == 0
    output = capsys.readouterr().out
    assert all(words in output for words in ("Sites: 9", "Periods: 60", "Expected time", "Expected memory"))
    assert not (tmp_path / "cache").exists()


def test_generate_needs_no_data_and_keeps_edits(tmp_path, capsys):
    arguments = ["generate", "--family", "gamma", "--spatial", "gp", "--out", tmp_path]
    assert status_of(*arguments) == 0
    assert (tmp_path / "full.stan").read_text() == (ROOT / "stan/continuous/full.stan").read_text()
    (tmp_path / "site.stan").write_text("// mine")
    assert status_of(*arguments) == 2
    assert (tmp_path / "site.stan").read_text() == "// mine"


def test_doctor_names_the_stan(capsys):
    assert status_of("doctor") == 0
    assert "Stan:" in capsys.readouterr().out


def test_help_imports_nothing_heavy(monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    result = run_command("fit", "--help", executable=sys.executable)
    assert "--formula" in result.stdout
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in imported and not imported & {"numpy", "pandas", "numba"}
