"""`segment` across separate hosts, under TLS, from bucket to bucket, with a worker cut off midway.

Usage, as root: hosts.py SLIDE --folder DIR [--side 2560] [--cut 60]. It exits with 1 unless every
output equals a local run's. The hosts are network namespaces, and the S3 server is moto.

Two workers are cut off in turn, each while it is at work:

    1. during `segment`, which goes on without it
    2. during `convert --channels 0`, whose output is then replaced by that of another channel.
       This worker is also frozen, as a suspended machine is, or dask might end it meanwhile
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
from common import TILEGRAPH, mosaic, running, tidy_up_when_ended, wait_until
from namespaces import INTERFACE, Host, Network, network

_WORKERS = 3
_S3_PORT = 9000
_DASK_PORT = 8786
_BUCKET = "lab"
_TILE = "--tile", 512
_TIMED = "summary.json", "report.html"  # these hold the run's timings
_RETRY_SECONDS = 45  # after its return, for what a worker had begun to be sent again
_MODULE = sys.executable, "-m"


def say(message: str) -> None:
    print(time.strftime("%H:%M:%S"), message, flush=True)


class Lab(ExitStack):
    """The servers and the workers. The driver, the scheduler and the S3 server are on the hub."""

    def __init__(self, net: Network, folder: Path) -> None:
        super().__init__()
        self.net = net
        self.folder = folder
        self.scheduler = f"tls://{net.hub.address}:{_DASK_PORT}"
        self.key = folder / "key.pem"
        self.certificate = folder / "certificate.pem"
        self.workers: dict[Host, psutil.Popen] = {}

    def start(self) -> None:
        hub = self.net.hub
        subject = "-subj", "/CN=lab", "-addext", f"subjectAltName=IP:{hub.address}"
        files = "-keyout", self.key, "-out", self.certificate
        request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files]
        subprocess.run(request, check=True, capture_output=True)
        listen = "-H", hub.address, "-p", _S3_PORT, "-c", self.certificate, "-k", self.key
        self.spawn(hub, "s3", sys.executable, Path(__file__).with_name("s3_server.py"), *listen)
        dask = "--protocol", "tls", "--interface", INTERFACE, "--no-dashboard"
        dask += "--dashboard-address", "127.0.0.1:0"
        self.spawn(hub, "scheduler", *_MODULE, "dask", "scheduler", *dask, "--port", _DASK_PORT)
        wait_until(lambda: "Running on" in self.log("s3"), "the S3 server")
        wait_until(lambda: "Scheduler at" in self.log("scheduler"), "the scheduler")
        for host in self.net.hosts:
            line = *_MODULE, "dask", "worker", self.scheduler, *dask, "--no-nanny", "--nthreads", 2
            self.workers[host] = self.spawn(host, host.port, *line, "--memory-limit", "4GB")
        wait_until(lambda: self.log("scheduler").count("Register worker") == _WORKERS, "workers")

    def environment(self) -> dict[str, str]:
        """All that a host is told. It has no settings or credentials of this machine's."""
        tls = "DASK_DISTRIBUTED__COMM__TLS__"
        settings = {
            **{name: os.environ[name] for name in ("PATH", "PYTHONPATH") if name in os.environ},
            "HOME": self.folder,
            "TMPDIR": self.folder,
            "OMP_NUM_THREADS": 1,
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ENDPOINT_URL": f"https://{self.net.hub.address}:{_S3_PORT}",
            "AWS_CA_BUNDLE": self.certificate,
            "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": True,
            "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": False,
            f"{tls}CA_FILE": self.certificate,
        }
        for role in ("CLIENT", "SCHEDULER", "WORKER"):
            settings |= {f"{tls}{role}__CERT": self.certificate, f"{tls}{role}__KEY": self.key}
        return {name: str(value) for name, value in settings.items()}

    def spawn(self, host: Host, name: str, *command: object) -> psutil.Popen:
        log = self.enter_context((self.folder / f"{name}.log").open("w"))
        streams = {"stdout": log, "stderr": log}
        return self.enter_context(running(host.line(*command), env=self.environment(), **streams))

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def s3(self, call: str, *arguments: object) -> None:
        """Call a method of s3fs on the hub, since only the hosts can reach the server."""
        code = "import json, sys, s3fs; a = json.loads(sys.argv[1]); "
        code += f"s3fs.S3FileSystem().{call}(*a)"
        line = self.net.hub.line(sys.executable, "-c", code, json.dumps(arguments, default=str))
        subprocess.run(line, env=self.environment(), check=True)

    def begin(self, step: str, out: str, *options: object) -> psutil.Popen:
        places = f"s3://{_BUCKET}/slide.tif", f"s3://{_BUCKET}/{out}"
        line = *TILEGRAPH, step, *places, *options, "--scheduler", self.scheduler
        return self.spawn(self.net.hub, "driver", *line)

    def await_end(self, driver: psutil.Popen) -> None:
        if driver.wait(timeout=1800):
            raise SystemExit(f"The run failed:\n{self.log('driver')}")

    def cut_at_work(self, host: Host, driver: psutil.Popen, after: str, tiles: str) -> float:
        """Cut a host off as it stores a draft, once any host has stored one of these `tiles`."""
        with (self.folder / "s3.log").open() as log:
            log.seek(0, os.SEEK_END)
            begun = False
            while driver.poll() is None:
                line = log.readline()
                if not line:
                    time.sleep(0.001)
                begun = begun or (f"PUT /{_BUCKET}/{after}/" in line and tiles in line)
                if (
                    begun
                    and line.startswith(f"{host.address} ")
                    and "PUT" in line
                    and "lease" in line
                ):
                    self.net.cut(host)
                    say(f"Cut {host.address} off, between storing a tile and putting it in place")
                    return time.monotonic()
        raise SystemExit(f"The run ended before a worker was cut off:\n{self.log('driver')}")

    def let_back(self, host: Host, at: float) -> None:
        """Join a host again, and give it time to do its worst."""
        time.sleep(max(at - time.monotonic(), 0))
        worker = self.workers[host]
        state = "still running" if worker.poll() is None else "gone"
        seen = len(self.log("s3"))
        self.net.join(host)
        if worker.poll() is None:
            worker.resume()
        say(f"Let {host.address} back; its process was {state}")
        deadline = time.monotonic() + _RETRY_SECONDS
        wait_until(lambda: worker.poll() is not None or time.monotonic() > deadline, "its end")
        late = [line for line in self.log("s3")[seen:].splitlines() if host.address + " " in line]
        say(f"It made {len(late)} more requests of the S3 server")

    def fetch(self, out: str) -> dict[str, bytes]:
        with tempfile.TemporaryDirectory(dir=self.folder) as place:
            self.s3("get", f"{_BUCKET}/{out}", Path(place, out), True)
            return files_of(Path(place, out))


def files_of(output: Path) -> dict[str, bytes]:
    files = (file for file in output.rglob("*") if file.is_file() and file.name not in _TIMED)
    return {str(file.relative_to(output)): file.read_bytes() for file in files}


def compare(lab: Lab, slide: Path, step: str, out: str, *options: object) -> bool:
    """Whether the output in the bucket has the files of a local run, and no others."""
    local = lab.folder / out
    line = [*TILEGRAPH, step, slide, local, *options, "--workers", 1, "--quiet"]
    subprocess.run(list(map(str, line)), check=True, stdout=subprocess.DEVNULL)
    expected, found = files_of(local), lab.fetch(out)
    wrong = sorted(name for name in expected | found if expected.get(name) != found.get(name))
    say(f"{step}: {len(expected)} files in a local run, and {len(wrong)} differ {wrong or ''}")
    return not wrong


def cut_during_a_run(lab: Lab, slide: Path, seconds: float) -> bool:
    host = lab.net.hosts[0]
    driver = lab.begin("segment", "result", *_TILE)
    cut = lab.cut_at_work(host, driver, "result", "/tiles/nuclei/")
    lab.let_back(host, cut + seconds)
    say(f"The run {'is still going' if driver.poll() is None else 'has ended'}")
    lab.await_end(driver)
    return compare(lab, slide, "segment", "result", *_TILE)


def cut_until_the_output_is_replaced(lab: Lab, slide: Path, seconds: float) -> bool:
    host = lab.net.hosts[1]
    driver = lab.begin("convert", "copy.zarr", *_TILE, "--channels", 0)
    cut = lab.cut_at_work(host, driver, "copy.zarr", "/0/c/")
    lab.workers[host].suspend()
    lab.await_end(driver)
    lab.await_end(lab.begin("convert", "copy.zarr", *_TILE, "--channels", 1, "--overwrite"))
    say(f"The output was published and replaced within {time.monotonic() - cut:.0f} s")
    lab.let_back(host, cut + seconds)
    return compare(lab, slide, "convert", "copy.zarr", *_TILE, "--channels", 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("slide", type=Path)
    parser.add_argument("--folder", type=Path, required=True, help="for the mosaic and the logs")
    parser.add_argument("--side", type=int, default=2560, help="of the mosaic, in pixels")
    parser.add_argument("--cut", type=float, default=60, help="seconds for which a worker is away")
    arguments = parser.parse_args()
    tidy_up_when_ended()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    slide = mosaic(arguments.slide, arguments.folder.resolve(), arguments.side)
    folder = Path(tempfile.mkdtemp(prefix="hosts-", dir=slide.parent))
    say(f"The logs are in {folder}")
    with network(_WORKERS) as net, Lab(net, folder) as lab:
        lab.start()
        lab.s3("mkdir", _BUCKET)
        lab.s3("put", slide, f"{_BUCKET}/slide.tif")
        trials = cut_during_a_run, cut_until_the_output_is_replaced
        equal = [trial(lab, slide, arguments.cut) for trial in trials]
    raise SystemExit(0 if all(equal) else 1)


if __name__ == "__main__":
    main()
