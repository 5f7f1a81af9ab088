"""The layering, the packaging, the compose file, and every example."""

import ast
import contextlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import streamcit
from examples.flights import load_flights
from examples.local_s3 import free_ports, internal_port_flags

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text()
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}
LAYERS = [
    {"messages"},
    {"errors"},
    {"common"},
    {"jit", "wording", "polynomial"},
    {"result"},
    {"stats"},
    {"counts"},
    {"sources"},
    {"config", "graphs"},
    {"execution"},
    {"analysis"},
    {"state"},
    {"api", "monitor", "planning", "simulation", "adapters"},
    {"graph_check"},
    {"compiling", "report"},
    {"cli"},
    {"__init__", "__main__"},
]
UNKNOWN_TO = {
    "stats": {"pyarrow", "fsspec", "dask", "distributed", "os"},
    "counts": {"fsspec", "dask", "distributed", "os"},
    "sources": {"scipy", "distributed"},
    "state": {"click", "rich"},
}


def test_imports_run_one_way():
    depth = {name: k for k, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "streamcit").rglob("*.py"):
        own = path.relative_to(ROOT / "streamcit").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, *inner in (f"{prefix}{alias.name}".split(".") for alias in node.names):
                    assert package not in UNKNOWN_TO.get(own, ()), path
                    if package == "streamcit" and inner and inner[0] != own:
                        assert depth[inner[0]] < depth[own], (path, inner)


def test_every_public_name_loads():
    assert all(getattr(streamcit, name) for name in streamcit.__all__)


def test_flights_against_known_figures():
    found = streamcit.ci_test(
        load_flights(),
        "origin",
        "late",
        ["tailnum", "month"],
        method="flattened",
        calibration="moments",
    )
    assert (found.rows, found.strata, found.pvalue) == (
        327_346,
        37_852,
        pytest.approx(3.9e-12, rel=0.02, abs=0),
    )


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("flights", re.escape(re.findall(r"```text\n(.*?)```", README, re.DOTALL)[0])),
        ("s3_cluster", "Dependent: x and y"),
        ("monitoring", r"day 2.*False(.|\n)*day 8.*True\nafter a reset, alarm: False"),
    ],
    ids=["flights", "s3_cluster", "monitoring"],
)
def test_examples(name, pattern, tmp_path):
    assert re.search(
        pattern,
        subprocess.check_output(
            [sys.executable, ROOT / f"examples/{name}.py"], cwd=tmp_path, text=True
        ),
    )


def test_the_demo_runs_from_a_built_wheel(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "site", "zip")
    code = "import streamcit.cli as cli; print(cli.__file__); cli.main()"
    printed = subprocess.check_output(
        [sys.executable, "-c", code, "demo"], cwd=tmp_path / "site", text=True
    )
    assert printed.startswith(str(tmp_path)) and re.findall(
        r"^(Dependent|No evidence)", printed, re.MULTILINE
    ) == ["Dependent", "No evidence", "Dependent", "No evidence", "Dependent", "Dependent"]


def test_the_compose_commands_as_local_processes(tmp_path):
    """Only hosts, ports and the data folder are changed, to loopback and free ones."""
    text = (ROOT / "docker-compose.yml").read_text()
    published = [
        port
        for service in yaml.safe_load(text)["services"].values()
        for port in service.get("ports", ())
    ]
    assert len(published) == 2 and all(port.startswith("127.0.0.1:") for port in published)
    for port, free in zip(("8333", "8786"), free_ports(2), strict=True):
        text = re.sub(rf"\b{port}\b", str(free), text)
    text = re.sub(r"(?<=//)(s3|scheduler)(?=:)|0\.0\.0\.0", "127.0.0.1", text).replace(
        "=/data", f"={tmp_path}"
    )
    services = yaml.safe_load(text)["services"]
    assert "-master.telemetry=false" in services["s3"]["command"]
    services["s3"]["command"] += internal_port_flags()
    services["worker"]["command"] += [
        "--host",
        "127.0.0.1",
        "--no-nanny",
        "--local-directory",
        str(tmp_path / "dask"),
    ]
    with contextlib.ExitStack() as running:
        for name in ("s3", "scheduler", "worker", "worker", "job"):
            service = services[name]
            command = [*service.get("entrypoint", ()), *service["command"]]
            output = subprocess.PIPE if name == "job" else subprocess.DEVNULL
            settings = {
                "env": ENVIRONMENT | service["environment"],
                "cwd": ROOT if name == "job" else tmp_path,
                "text": True,
            }
            process = running.enter_context(
                subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL, **settings)
            )
            running.callback(process.kill)
        assert (
            "Dependent: x and y" in process.communicate(timeout=200)[0] and process.returncode == 0
        )
