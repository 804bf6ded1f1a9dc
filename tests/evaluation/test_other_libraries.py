"""Executors, PyTorch's modes and `cp` behave with a run as they do with anything else."""

import logging
import shutil
from concurrent.futures import Executor, Future

import numpy as np
import pytest
import torch
from dask.distributed import Client

from fenics_solo import EvaluationError, JournalError, load_run
from support import bowl, search


def test_a_closed_dask_client_ends_the_run_with_its_result():
    client = Client(
        processes=False, protocol="inproc://", n_workers=1, dashboard_address=None,
        silence_logs=logging.CRITICAL,
    )  # fmt: skip
    with client, pytest.raises(EvaluationError, match="no more work") as caught:
        search(executor=client.get_executor(), callback=lambda r: r.nfev > 6 and client.close())
    assert caught.value.result.nfev > 6 and not any(e.failed for e in caught.value.result.history)


def test_designs_in_flight_when_an_executor_closes_are_not_blamed():
    class Closing(Executor):
        calls = 0

        def submit(self, function, *arguments):
            self.calls, future = self.calls + 1, Future()
            if self.calls > 7:
                raise LookupError("closed")
            if self.calls > 5:
                future.set_exception(LookupError("lost"))
            else:
                future.set_result(function(*arguments))
            return future

    with pytest.raises(EvaluationError) as caught:
        search(executor=Closing())
    assert [e.failed for e in caught.value.result.history] == [False] * 5


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_pytorchs_modes_are_harmless(mode):
    outside = search(max_evaluations=20).history.designs
    with mode():
        assert np.array_equal(search(max_evaluations=20).history.designs, outside)


def fielded(x):
    return bowl(x), x[:, None] - 0.3


@pytest.mark.parametrize("seed", range(6))
def test_a_copy_that_overlaps_commits_opens_and_resumes(seed, tmp_path):
    """`cp` reads the journal's first pages before some commits, and the rest after them."""
    rng, run, copy, files = np.random.default_rng(seed), tmp_path / "run", tmp_path / "copy", []

    def note(result):
        files.append((run / "journal.sqlite").read_bytes())
        if result.nfev == 12:
            shutil.copytree(run, copy)

    options = {"size": 600, "state": True}
    whole = search(fielded, run_dir=run, max_evaluations=12, callback=note, **options)
    assert sorted(path.name for path in run.iterdir()) == ["journal.sqlite", "lock"]
    seam = 2048 * int(rng.integers(1, len(files[-3]) // 2048))
    (copy / "journal.sqlite").write_bytes(files[-3][:seam] + files[-1][seam:])
    with (copy / "live.log").open("ab") as file:
        file.write(b'[["evaluations", [13, {"bytes": 99, "crc": 1}]]]\ncut short')
    assert np.array_equal(load_run(copy).history.values, whole.history.values)
    resumed = search(fielded, run_dir=copy, max_evaluations=14, **options)
    assert np.array_equal(load_run(copy).history.values, resumed.history.values)
    assert np.array_equal(resumed.history.values[:12], whole.history.values)


def test_a_torn_journal_alone_says_what_it_is(tmp_path):
    search(run_dir=tmp_path, size=40)
    journal = tmp_path / "journal.sqlite"
    journal.write_bytes(journal.read_bytes()[:9000])
    with pytest.raises(JournalError, match=r"torn copy.*live\.log"):
        load_run(tmp_path)
