from dataclasses import asdict
from xml.etree import ElementTree

import pytest

from benchmark.chart import chart
from benchmark.comparison import Comparison, Round
from benchmark.processes import Failed
from benchmark.report import write_json
from benchmark.workloads import EVERYDAY, with_needs


def turn(seconds, **others):
    return Round(dict.fromkeys(EVERYDAY, seconds) | others)


def compare(**rounds):
    return Comparison("A machine.", list(EVERYDAY), rounds)


def test_ratios_are_geometric_means_of_medians():
    comparison = compare(bvfs=[turn(1), turn(2), turn(90)], local=[turn(1, ls=8, rm=32)])
    assert comparison.seconds("bvfs", "ls") == 2
    assert comparison.ratio("local", "bvfs", ["ls", "rm"]) == pytest.approx(8)


def test_each_goal_is_met_missed_or_not_measured():
    comparison = compare(
        bvfs=[turn(1.4, write=50)], floor=[turn(1)], local=[turn(1)], rclone=[turn(9, write=49)]
    )
    goals = comparison.goals()
    assert [goal.verdict.strip("*") for goal in goals] == [
        *("met", "missed", "met"),
        *("not measured", "not measured", "missed"),
    ]
    assert "`write`" in goals[1].measure


def test_a_workload_that_failed_once_has_no_time_and_meets_no_goal():
    broken = turn(1)
    del broken.seconds["git"]
    broken.failures["git"] = "no room"
    comparison = compare(bvfs=[turn(1), broken, turn(1)], floor=[turn(1)])
    assert comparison.seconds("bvfs", "git") is None
    assert comparison.goals()[0].verdict == "not measured"
    assert "bvfs failed `git`: no room" in comparison.markdown()


def test_a_saved_comparison_comes_back_whole_and_draws(tmp_path):
    comparison = compare(bvfs=[turn(1)], floor=[turn(2)])
    write_json(tmp_path / "saved", asdict(comparison))
    assert Comparison.load(tmp_path / "saved") == comparison
    bars = ElementTree.fromstring(chart(comparison)).findall("{*}g/{*}rect")
    assert [float(bar.get("width")) for bar in bars] == [70, 140] * len(EVERYDAY)


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"rounds": {"bvfs": [{"other": 1}]}}'])
def test_another_file_is_refused(tmp_path, text):
    (tmp_path / "saved").write_text(text)
    with pytest.raises(Failed, match="was not written by"):
        Comparison.load(tmp_path / "saved")


def test_a_workload_brings_those_whose_files_it_uses():
    assert with_needs(["rm", "grep_warm"]) == ["untar", "grep_cold", "grep_warm", "rsync", "rm"]
