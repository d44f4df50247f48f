"""Job scripts as text, and the life of jobs under stand-ins for the schedulers' commands."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tilegraph.engine.cluster import jobs
from tilegraph.engine.cluster.schedulers import how_it_ended, job_class
from tilegraph.errors import TilegraphError
from tilegraph.workflow.compute import load_profile


@pytest.fixture(autouse=True)
def commands(tmp_path, monkeypatch):
    """Puts shell scripts first on the path."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def install(**scripts):
        for name, text in scripts.items():
            Path(name).write_text(f"#!/bin/sh\n{text}\n")
            Path(name).chmod(0o755)

    return install


def profile_of(name, **keys):
    return load_profile(name).model_copy(update={"host": "127.0.0.1", **keys})


def script_of(name, **keys):
    options = profile_of(name, **keys).job_options()
    return job_class(name)("tls://127.0.0.1:1", "w", **options).job_script()


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("slurm", ["-t 01:00:00", "-n 1", "--cpus-per-task=4", "--mem=8G", "-A lab"]),
        ("pbs", ["-l walltime=01:00:00", "-l select=1:ncpus=4:mem=7630MB", "-A lab"]),
        ("sge", ["-l h_rt=01:00:00", "-pe smp 4", "-l h_vmem=1908M", "-P lab", "-S /bin/bash"]),
        ("lsf", ["-W 01:00", "-n 4", '-R "span[hosts=1]"', '-P "lab"']),
        ("lsf", ["-M 7630MB", '-R "rusage[mem=7630MB]"']),
    ],
)
def test_job_scripts(name, lines):
    script = script_of(name, account="lab", python="/my env/python")
    directives = {line.partition(" ")[2] for line in script.splitlines() if line.startswith("#")}
    assert set(lines) <= directives
    assert "'/my env/python' -m" in script
    assert "--lifetime 3000s --lifetime-stagger 300s" in script
    assert "OMP_NUM_THREADS=1" in script
    assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0


@pytest.mark.parametrize(
    ("name", "keys", "wanted", "unwanted"),
    [
        ("sge", {"cores": 8}, "-pe smp 8", "smp 4"),
        ("sge", {"cores": 1}, "h_vmem=7630M", "-pe"),
        ("sge", {"directives": ["-pe threads 2"]}, "h_vmem=3815M", "smp"),
        ("sge", {"directives": ["-l m_mem_free=2G"]}, "m_mem_free", "h_vmem"),
        ("pbs", {"directives": ["-l nodes=1:ppn=4"]}, "ppn=4", "select"),
        ("lsf", {"directives": ["-R rusage[mem=2GB]"]}, "-M 7630MB", "mem=7630"),
        ("lsf", {"walltime": "00:01:30"}, "-W 00:02", "-M 8000"),
    ],
)
def test_requests_follow_the_profile_and_yield_to_its_directives(name, keys, wanted, unwanted):
    header = "\n".join(line for line in script_of(name, **keys).splitlines() if line[:1] == "#")
    header = header.replace(str(Path.cwd()), "")
    assert wanted in header
    assert unwanted not in header


@pytest.mark.parametrize(
    ("name", "tool", "answer", "ended"),
    [
        ("slurm", "squeue", "echo PENDING", False),
        ("slurm", "squeue", "echo FAILED", True),
        ("slurm", "squeue", "echo 'error: Invalid job id specified' >&2; exit 1", True),
        ("slurm", "squeue", "echo 'Unable to contact slurm controller' >&2; exit 1", False),
        ("pbs", "qstat", "echo '    job_state = Q'", False),
        ("pbs", "qstat", "echo 'qstat: 7.pbs Job has finished, use -x or -H' >&2; exit 35", True),
        ("sge", "qstat", "echo 'job_number: 7'", False),
        ("sge", "qstat", "echo 'error reason    1: cannot chdir'", True),
        ("lsf", "bjobs", "echo PEND", False),
        ("lsf", "bjobs", "echo EXIT", True),
    ],
)
def test_a_job_has_ended_only_if_the_scheduler_says_so(commands, name, tool, answer, ended):
    commands(**{tool: answer})
    assert bool(how_it_ended(name, "7")) == ended


def test_a_job_that_dies_unconnected_is_replaced_and_then_its_log_is_shown(commands):
    commands(
        sbatch="echo >> count; n=$(wc -l < count); echo $n\n"
        'echo "no module in try $n" > tilegraph-jobs/tilegraph-$n.err',
        squeue="echo FAILED",
        scancel="true",
    )
    with (
        jobs.job_pool(profile_of("slurm", wait="00:02:00"), 2) as pool,
        pytest.raises(TilegraphError, match=r"(?s)Job 4 ended.*FAILED.*no module in try 4"),
    ):
        pool.call("test", int)
    assert Path("count").read_text() == "\n" * 4


def test_what_bsub_says_of_a_refusal_is_shown(commands):
    commands(bsub="echo 'No such queue' >&2; exit 255")
    with pytest.raises(TilegraphError, match="No such queue"), jobs.job_pool(profile_of("lsf"), 1):
        pass


@pytest.mark.parametrize("call", ["load()", "ThreadPoolExecutor().submit(load).result()"])
def test_loading_dask_jobqueue_leaves_ctrl_c_alone_on_any_thread(call):
    program = f"""
import signal
from concurrent.futures import ThreadPoolExecutor
from tilegraph.engine.cluster.schedulers import cluster_class
signal.signal(signal.SIGINT, print)
load = lambda: cluster_class("slurm")
{call}
assert signal.getsignal(signal.SIGINT) is print
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[3])
