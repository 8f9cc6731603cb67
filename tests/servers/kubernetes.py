"""The control plane of Kubernetes, from conda-forge. It has no node, so it admits pods and runs none."""

import json
import secrets
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.servers.process import Process, Unavailable, free_port, wait_for

VERSION = "1.34.3"
_PROGRAMS = Path(__file__).parents[2] / ".cache" / f"kubernetes-{VERSION}" / "bin"


def _fetch():
    if not (_PROGRAMS / "kubectl").exists():
        if not shutil.which("micromamba"):
            raise Unavailable("to run Kubernetes, install micromamba")
        packages = [f"kubernetes-server={VERSION}", f"kubernetes-client={VERSION}", "etcd=3.4.16"]
        subprocess.run(
            ["micromamba", "create", "-qy", "-p", _PROGRAMS.parent, "-c", "conda-forge", *packages], check=True
        )


def _server(folder, name, flags):
    return Process(
        [_PROGRAMS / name, *(f"--{flag}={value}" for flag, value in flags.items())], folder / f"{name}.log", cwd=folder
    )


@contextmanager
def control_plane(folder):
    """Gives a function that runs kubectl against it, and against no other cluster."""
    _fetch()
    etcd, peer, port = f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}", free_port()
    token, server, settings = secrets.token_hex(16), f"https://127.0.0.1:{port}", folder / "kubeconfig"
    subprocess.run(["openssl", "genrsa", "-out", folder / "accounts.key", "2048"], check=True, capture_output=True)
    (folder / "tokens.csv").write_text(f"{token},admin,1,system:masters\n")
    cluster = {"server": server, "certificate-authority": str(folder / "certificates/apiserver.crt")}
    parts = {"cluster": cluster, "user": {"token": token}, "context": {"cluster": "own", "user": "own"}}
    settings.write_text(
        json.dumps(
            {"current-context": "own"} | {f"{kind}s": [{"name": "own", kind: part}] for kind, part in parts.items()}
        )
    )

    def kubectl(*arguments, check=True, input=None):
        command = [_PROGRAMS / "kubectl", "--kubeconfig", settings, "--cache-dir", folder / "cache", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, input=input, check=False)
        assert not check or done.returncode == 0, done.stderr
        return done

    storage = {"listen-client-urls": etcd, "advertise-client-urls": etcd, "initial-cluster": f"default={peer}"}
    storage |= {"listen-peer-urls": peer, "initial-advertise-peer-urls": peer}
    api = {
        "etcd-servers": etcd,
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",
        "secure-port": port,
        "cert-dir": "certificates",
        "token-auth-file": "tokens.csv",
        "authorization-mode": "RBAC",
        "service-account-key-file": "accounts.key",
        "service-account-signing-key-file": "accounts.key",
        "service-account-issuer": server,
        "service-cluster-ip-range": "10.96.0.0/24",
    }
    controllers = {
        "kubeconfig": settings,
        "secure-port": 0,
        "leader-elect": "false",
        "controllers": "deployment,replicaset,disruption",
    }
    with ExitStack() as stack:
        stack.enter_context(_server(folder, "etcd", storage))
        running = stack.enter_context(_server(folder, "kube-apiserver", api))
        wait_for(
            lambda: kubectl("get", "--raw", "/readyz", check=False).stdout == "ok",
            lambda: running.output[-3000:],
            120,
            1,
        )
        stack.enter_context(_server(folder, "kube-controller-manager", controllers))
        yield kubectl
