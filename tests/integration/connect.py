"""PostgreSQL, Kafka Connect with Debezium, and Apicurio Registry, as local processes."""

import hashlib
import json
import os
import shutil
import signal
import subprocess
import tarfile
import tempfile
import urllib.request
from pathlib import Path

from tests.servers.deployment import fetch
from tests.servers.kafka import has_java
from tests.servers.process import Process, Unavailable, free_port, wait_for

APICURIO = "apicurio-registry-app-2.6.13.Final"

_POMS, _CACHE = Path(__file__).with_name("jars"), Path(__file__).parents[2] / ".cache"
_JAVA = ("java", "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")


def _from_maven(name, *arguments):
    """The folder that a Maven goal fills, the first time."""
    if not has_java():
        raise Unavailable("to run Kafka Connect and Apicurio, install Java 17 and Maven")
    if not (folder := _CACHE / name).exists():
        partial = _CACHE / f"{name}.partial"
        subprocess.run(["mvn", "-q", "-B", *arguments, f"-DoutputDirectory={partial}"], check=True)
        partial.rename(folder)
    return folder


def _jars(name):
    pom = _POMS / f"{name}.xml"
    goal = ("-f", pom, "dependency:copy-dependencies", "-DincludeScope=runtime")
    return _from_maven(f"{name}-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}", *goal)


class Postgres(Process):
    """It refuses to run as root, so root runs it as the user postgres, in a folder of that user's."""

    def __init__(self, folder):
        if not shutil.which("pg_config"):
            raise Unavailable("install PostgreSQL to run this test")
        self._programs = Path(subprocess.check_output(["pg_config", "--bindir"], text=True).strip())
        self.port, self._home = free_port(), Path(tempfile.mkdtemp())
        options = {"cwd": self._home} | ({"user": "postgres"} if os.geteuid() == 0 else {})
        if "user" in options:
            shutil.chown(self._home, "postgres")
        create = [self._programs / "initdb", "-A", "trust", "-U", "postgres", "-N", "-D", "data"]
        subprocess.run(create, check=True, capture_output=True, **options)
        settings = {"port": self.port, "listen_addresses": "127.0.0.1", "unix_socket_directories": ""}
        settings |= {"wal_level": "logical", "fsync": "off"}
        flags = [f"--{key}={value}" for key, value in settings.items()]
        super().__init__([self._programs / "postgres", "-D", "data", *flags], folder / "postgres.log", **options)

    def answers(self):
        return self.sql("select 1", check=False) != ""

    def sql(self, text, check=True):
        """The result as CSV."""
        login = ("-h", "127.0.0.1", "-p", str(self.port), "-U", "postgres")
        command = [self._programs / "psql", *login, "-X", "--csv", "-v", "ON_ERROR_STOP=1"]
        done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
        assert done.returncode == 0 or not check, done.stderr
        return done.stdout

    def __exit__(self, *_):
        self.process.send_signal(signal.SIGQUIT)  # which also ends its other processes
        self.process.wait(30)
        shutil.rmtree(self._home)


class Connect(Process):
    """A standalone worker, with its default settings."""

    def __init__(self, folder, kafka):
        self.url = f"http://127.0.0.1:{free_port()}"
        settings = {
            "bootstrap.servers": kafka,
            "listeners": self.url,
            "key.converter": "org.apache.kafka.connect.json.JsonConverter",
            "value.converter": "org.apache.kafka.connect.json.JsonConverter",
            "offset.storage.file.filename": folder / "connect.offsets",
            "plugin.discovery": "service_load",
        }
        (properties := folder / "connect.properties").write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        # The converter's other dependencies are older copies of Connect's own.
        avro = [jar for jar in _jars("avro").iterdir() if jar.name.startswith(("apicurio", "avro", "commons-compress"))]
        path = os.pathsep.join(map(str, [_jars("connect") / "*", *avro, self._manifest(folder)]))
        main = "org.apache.kafka.connect.cli.ConnectStandalone"
        command = [*_JAVA, "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", path, main, properties]
        super().__init__(command, folder / "connect.log")

    @staticmethod
    def _manifest(folder):
        """Apicurio's converter has none, and without one Connect would have to scan every class at each start."""
        (services := folder / "manifest/META-INF/services").mkdir(parents=True)
        converter = "io.apicurio.registry.utils.converter.AvroConverter"
        (services / "org.apache.kafka.connect.storage.Converter").write_text(converter)
        return folder / "manifest"

    def answers(self):
        return fetch(f"{self.url}/connectors")[0] == 200

    def call(self, method, path, body=None):
        data, headers = body and json.dumps(body).encode(), {"Content-Type": "application/json"}
        request = urllib.request.Request(f"{self.url}/connectors/{path}", data, headers, method=method)
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=120).close()

    def run(self, name, config):
        self.call("PUT", f"{name}/config", config)
        status = f"{self.url}/connectors/{name}/status"
        wait_for(lambda: fetch(status)[1].count("RUNNING") == 2, lambda: fetch(status)[1], 120)


class Apicurio(Process):
    def __init__(self, folder):
        artifact = "io.apicurio:apicurio-registry-app:2.6.13.Final:tar.gz:all"
        with tarfile.open(
            next(_from_maven(APICURIO, "dependency:copy", f"-Dartifact={artifact}").iterdir())
        ) as archive:
            archive.extractall(folder / "apicurio")
        port = free_port()
        self.own_url, self.url = (f"http://127.0.0.1:{port}/apis/{api}" for api in ("registry/v2", "ccompat/v7"))
        address = ("-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}")
        super().__init__(
            [*_JAVA, *address, "-jar", folder / f"apicurio/{APICURIO}-runner.jar"], folder / "apicurio.log"
        )

    def answers(self):
        return fetch(f"{self.url}/subjects")[0] == 200
