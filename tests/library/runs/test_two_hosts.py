"""Two hosts, as network namespaces that are joined by one link. As a script, this file is what each host runs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_sdlra as sd
from sdlra_problems import LandauDamping
from tests.helpers import ROOT, error, final
from torch_sdlra.runs.resumption import read_header

DT, STEPS, SAVED, CUT = 0.05, 12, 5, 7


class CutTheLink(sd.Callback):
    def on_step(self, run):
        if run.steps == CUT and run.leader and not run.resumed:
            ip("link set wire down")


def make_problem():
    return LandauDamping((8, 6), (10, 8))


def work(folder):
    checkpoint, problem = folder / "checkpoint.safetensors", make_problem()
    resume = checkpoint if checkpoint.exists() else None
    with sd.process_group(timeout=20), torch.no_grad():
        y0, callbacks = problem.initial_state(5, distributed=True), [sd.Checkpoint(checkpoint, SAVED), CutTheLink()]
        solution = sd.solve(problem.field, y0, [0, STEPS * DT], DT, sd.KSL(), callbacks, resume=resume)
        sd.save(folder / "end.safetensors", solution.states[-1])


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True)


@pytest.fixture
def hosts(request):
    names = [f"sdlra-{os.getpid()}-{k}" for k in range(2)]
    try:
        for name in names:
            ip(f"netns add {name}")
            request.addfinalizer(lambda name=name: ip(f"netns delete {name}"))
        ip(f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}")
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs iproute2, and the right to make network namespaces")
    for number, name in enumerate(names, 1):
        for words in f"address add 192.0.2.{number}/24 dev wire", "link set wire up", "link set lo up":
            ip(f"-n {name} {words}")
    return names


def run_on(hosts, folder, port):
    shared = {"MASTER_ADDR": "192.0.2.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "wire"}
    environment = os.environ | shared | {"PYTHONPATH": str(ROOT)}
    commands = [["ip", "netns", "exec", host, sys.executable, __file__, folder] for host in hosts]
    processes = [subprocess.Popen(x, env=environment | {"RANK": str(k)}) for k, x in enumerate(commands)]
    try:
        return [process.wait(200) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_a_run_on_two_hosts_stops_when_the_link_is_cut_and_resumes_from_its_checkpoint(hosts, tmp_path):
    assert run_on(hosts, tmp_path, 29500) == [1, 1]
    assert not (tmp_path / "end.safetensors").exists()
    assert read_header(tmp_path / "checkpoint.safetensors")["stats"]["steps"] == SAVED
    ip(f"-n {hosts[0]} link set wire up")
    assert run_on(hosts, tmp_path, 29501) == [0, 0]
    problem = make_problem()
    alone = final(problem.field, problem.initial_state(5), STEPS * DT, DT, sd.KSL())
    assert error(sd.load(tmp_path / "end.safetensors"), alone) < 1e-7


if __name__ == "__main__":
    work(Path(sys.argv[1]))
