"""The benchmarks' judges tell right from wrong, and their commands report what they find."""

import functools
import json
import os
import signal

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxopt_nl as nl
from benchmarks import gpu, isolation, methods, race, score, sweep, workloads
from benchmarks.judge import Errors, measurer
from benchmarks.sets import cutest, samples
from benchmarks.sets.case import Case


def test_the_judge_wants_multipliers_of_the_right_sign_on_active_constraints():
    measure = measurer(lambda x: x.sum(), None, lambda x: 2 - (x @ x)[None], None)
    assert measure([-1, -1]) == pytest.approx((-2, 0, 0))
    assert measure([1, 1]).kkt == pytest.approx(1)
    assert measure([-0.5, -0.5]).kkt > 0.1
    assert measure([-2, 0]).violation == 2
    assert measure([np.nan, 0]).violation == np.inf


@pytest.mark.parametrize(
    ("errors", "claimed", "verdict"),
    [
        (Errors(5.0, 0.0, 1e-6), False, "solved"),
        (Errors(1.0, 0.0, 1.0), True, "solved"),
        (Errors(5.0, 0.0, 1e-4), True, "failed"),
        (Errors(5.0, 0.0, 1.0), False, "failed"),
        (Errors(5.0, 0.0, 1.0), True, "false"),
        (Errors(0.0, 1.0, 0.0), True, "false"),
    ],
)
def test_verdicts(errors, claimed, verdict):
    assert cutest.verdict("constrained", 1.0, errors, claimed) == verdict


def test_the_fixed_sample_names_problems_of_every_kind():
    sample = set(json.loads(score.SAMPLE.read_text())["cutest"])
    assert len(cutest.listing()) == 515 and sample <= set(cutest.listing())
    assert all(sample & set(cutest.listing([kind])) for kind in cutest.KINDS)


@pytest.mark.parametrize(("optimum", "code", "verdict"), [(2.0, 0, "solved"), (1.0, 1, "false")])
@pytest.mark.thorough
def test_check_fails_when_a_problem_is_lost(tmp_path, optimum, code, verdict):
    P, A = scipy.sparse.eye(2).tocsc(), scipy.sparse.csc_matrix([[1.0, 1], [1, 0], [0, 1]])
    data = {"P": P, "q": [0, 0], "r": 1, "A": A, "l": [2, -1e20, 0], "u": [1e20, 1e20, 5]}
    scipy.io.savemat(tmp_path / "TOY.mat", data)
    (tmp_path / "optima.csv").write_text(f"name,optimum\nTOY,{optimum}\n")
    out = tmp_path / "out.json"
    command = ["maros", "--data", str(tmp_path), "--check", "--only", "TOY", "--json", str(out)]
    assert score.main(command) == code
    (result,) = json.loads(out.read_text())["results"]
    assert (result["verdict"], result["status"]) == (verdict, "SUCCESS")


def test_every_solver_has_a_sample():
    public = {name for name, found in vars(nl).items() if isinstance(found, type)}
    solvers = {name for name in public if issubclass(getattr(nl, name), nl.Solver)}
    solvers -= {"Solver", "Descent"}
    listed = " ".join(methods.FIELD.values()).split()
    assert {type(methods.build(name)).__name__ for name in listed} == solvers
    assert methods.FIELD.keys() == samples.SAMPLES.keys()


def test_a_sample_of_qps_recovers_their_matrices_and_passes_over_other_programs():
    def form(fun):
        limits = {"ineq": lambda x: x[:1] - 2 * x[1:] - 3}
        return samples.SAMPLES["definite"][1](Case(nl.Kind.MINIMIZE, (fun,), x0, limits, None))

    x0 = np.ones(2)
    P, q, G, h, *others = form(lambda x: x @ x + x[0] * x[1] + 5 * x[1]).data
    np.testing.assert_allclose([*P, q, *G], [[2, 1], [1, 2], [0, 5], [-1, 2]])
    assert h == -3 and others == [None] * 4
    assert form(lambda x: x[0] * x[1]) is None and form(lambda x: (x @ x) ** 2) is None


def test_the_ratio_is_to_the_fastest_peer_that_solves_enough(tmp_path):
    ours = {"workload": "qp", "entrant": "ours", "rate": 60, "solved": 1, "evals": 5, "limit": 90}
    peers = [("slow", 10, 1.0), ("fast", 20, 0.99), ("wrong", 500, 0.9)]
    ours["first_call"] = 1.0
    race.compare([ours, *(dict(entrant=e, rate=r, solved=s, first_call=2.0) for e, r, s in peers)])
    assert (ours["fastest_peer"], ours["ratio"]) == ("fast", 3)
    race.plot([ours], tmp_path / "race.png")
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "name",
    [
        "peak",
        "steer",
        *(
            pytest.param(n, marks=pytest.mark.thorough)
            for n in ("valley", "logistic", "qp", "hs71")
        ),
    ],
)
@pytest.mark.cpu
def test_a_small_workload_is_one_kernel_on_each_device(name):
    work = workloads.ALL[name](8)
    solve = nl.batch(functools.partial(work.answer, work.x0[0]))
    assert "jaxopt_nl_kernel" in jax.jit(solve).lower(work.p).as_text()


def test_sweep_writes_its_table_json_and_plot(tmp_path):
    sweep.main(["valley", "--sizes", "3", "--out", str(tmp_path)])
    results = json.loads((tmp_path / "sweep.json").read_text())["results"]
    assert [(r["dtype"], r["success"]) for r in results] == [("float32", 1), ("float64", 1)]
    assert "| valley | float32 | 3 |" in (tmp_path / "sweep.md").read_text()
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.thorough
def test_a_job_that_raises_crashes_or_hangs_costs_only_itself():
    sound = functools.partial(functools.partial, dict, answer=42)
    endless = functools.partial(functools.partial, signal.pause)
    jobs = [functools.partial(int, "x"), functools.partial(os._exit, 7), sound, endless]
    raised, crashed, answered, hung = isolation.run(jobs, workers=1, seconds=24)
    assert raised["error"].startswith("ValueError") and crashed["error"].endswith("code 7")
    assert answered == {"answer": 42} and hung == {"error": isolation.LATE}


def test_the_device_report_plans_every_row_and_tells_faults_from_lack_of_time():
    rows = gpu.plan(small=False)
    ours = {
        (row["name"], row["dtype"], row["size"])
        for row in rows
        if row["entrant"] == "xla" and "size" in row
    }
    assert len(ours) == len(workloads.ALL) * 2 * 3
    assert {row["name"] for row in rows if row["entrant"] == "kernel"} >= {"fit", "peak", "hs71"}
    check, timing = (
        dict(name="fit", dtype="float32", entrant="xla"),
        dict(name="peak", dtype="float32", size=8),
    )
    figures = dict(solved=1.0, compiling=3.0)
    done = [
        check | dict(passed=False, success=1.0, x_error=0.5, slope_error=np.nan),
        timing | dict(entrant="xla", rate=60.0, **figures),
        timing | dict(entrant="optimistix", rate=20.0, **figures),
        timing | dict(entrant="xla", size=9, error=isolation.LATE),
        timing | dict(entrant="kernel", size=10, error="MemoryError"),
    ]
    assert list(map(gpu.has_failed, done)) == [True, False, False, False, True]
    lines = gpu.report({"device": "a card"}, done).splitlines()
    assert "| fit | float32 | xla | 100% | 5.0e-01 | nan | FAILED |" in lines
    assert lines[-3].endswith("| 3.00 |") and "MemoryError" in lines[-1]
    assert len({line.count("|") for line in lines[-6:]}) == 1
