import pytest
from helpers import ROOT

from blochscope.base import InputError
from blochscope.drivers import load_station
from blochscope.lab import init_project, load_sweep
from blochscope.sequences import Experiment, Tuning, load_experiment, save_experiment


@pytest.fixture
def project(tmp_path):
    return init_project(tmp_path / "expérience µ")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_files_as_editors_save_them_read_like_clean_ones(project, encoding, ending):
    for path, load in zip(project, (load_experiment, load_station), strict=True):
        clean = load(path)
        path.write_bytes(path.read_text("utf-8").replace("\n", ending).encode(encoding))
        assert load(path) == clean


def test_letter_case_and_a_legacy_code_page(tmp_path):
    path = tmp_path / "a.toml"
    path.write_bytes(
        'Name = "café"\nAXES\xa0= "x, z"\n[Durations]\nLongest = "4 µs"\n[DRIVE]\nshape = "Constant"'.encode(
            "cp1252"
        )
    )
    experiment = load_experiment(path)
    assert (experiment.name, experiment.axes, experiment.durations.longest) == ("café", ("X", "Z"), 4e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("shotz = 5", "shotz.*did you mean 'shots'"),
        ("[drive]\nrabbi = 1", "drive.rabbi.*did you mean 'rabi'"),
        ("shots = -1", "shots: must be greater"),
        ('[drive]\nrabi = "5 ns"', "drive.rabi: 'ns' is not a unit"),
        ('[durations]\nstep = "30 ns"', "durations.step: must be a multiple of 40 ns"),
        ('period = "4 us"', "period: 4 µs is shorter than a shot"),
        ('preparations = ["+Q"]', "preparations"),
        ("period = 400 us", "straight quotes.*period = 400 us"),
        ("version = 2", "version"),
        ("", "empty"),
        ("#" * 1_000_001, "limit of 1,000,000 bytes"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_experiment_names_its_field(tmp_path, text, message):
    (path := tmp_path / "bad.toml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=message):
        load_experiment(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pump_power: 19 dBm", "pump_power: 19 dBm\n  pump_power: 30 dBm", "given twice"),
        ("pump_power: 19 dBm", "pump_power: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("pump_power: 19 dBm", "pump_powr: 19 dBm", "did you mean 'pump_power'"),
        ("  pump: pump\n", "  pump: pmup\n", "wiring.pump.*did you mean 'pump'"),
    ],
)
def test_a_bad_station_names_its_cause(project, old, new, message):
    project[1].write_text(project[1].read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(InputError, match=message):
        load_station(project[1])


def test_an_empty_simulated_section_is_never_the_bench(project):
    project[1].write_text(
        project[1].read_text("utf-8").replace("  real_time: false", "  # real_time"), "utf-8"
    )
    assert load_station(project[1]).simulated is not None


def test_init_overwrites_nothing(project):
    project[0].write_text("shots = 7")
    with pytest.raises(InputError, match="never overwritten"):
        init_project(project[0].parent)
    assert project[0].read_text() == "shots = 7"


def test_the_templates_hold_the_defaults(project):
    assert load_experiment(project[0]).changed({"name": Experiment().name}) == Experiment()
    assert load_station(project[1]).tuning.kappa == Tuning().kappa


def test_saving_keeps_the_comments_and_any_text(project):
    changes = {
        "name": 'a "b" \\ é',
        "notes": "two\nlines",
        "drive.rabi": 1.234567e6,
        "measurement.cutoff": None,
    }
    changed = load_experiment(project[0]).changed(changes)
    for path in (project[0], project[0].with_name("new.toml")):
        assert load_experiment(save_experiment(changed, path)) == changed
    assert "# several T1" in project[0].read_text("utf-8")


def test_the_examples_are_the_papers_data_sets():
    sweep = load_sweep(ROOT / "examples" / "paper.toml").changed({"scale": 1})
    found = [
        (round(2 * e.drive.rabi / 1.56e6, 2), e.measurement.bin, e.shots // 10_000)
        for e in sweep.experiments()
    ]
    assert [ratio for ratio, *_ in found] == [0, 0, 0.2, 0.6, 1.0, 1.4, 2.0, 3.2]
    assert found[-1][1:] == (20e-9, 37)
    (modulated,) = load_sweep(ROOT / "examples" / "modulated.toml").experiments()
    assert (modulated.drive.modulation_period, modulated.drive.announce) == (1.8e-6, False)
