"""Each fixture is a function that starts a program. All are ended with the test, and a failure shows their logs."""

import pytest

from harness.client import Client
from harness.programs import Bridge, Mosquitto, Simulator


@pytest.fixture
def launch(tmp_path_factory):
    programs = []

    def start(kind, *arguments, **settings):
        programs.append(kind(tmp_path_factory.mktemp(kind.__name__.lower()), *arguments, **settings))
        return programs[-1].start()

    yield start
    for program in reversed(programs):
        program.kill()
    for program in programs:
        print(f"--- {program.folder}\n{program.log[-3000:]}")
    assert not any("panicked" in program.log for program in programs)


@pytest.fixture
def simulator(launch):
    """`simulator("ipgate").device(writable=["*"])` is a section for `devices`."""
    return lambda kind: launch(Simulator, kind)


@pytest.fixture
def bridge(launch):
    """`bridge(web={"listen": f"127.0.0.1:{free_port()}"}, devices={"gate": …})` takes the keys of the file."""
    return lambda **config: launch(Bridge, config)


@pytest.fixture
def mosquitto(launch):
    """`mosquitto(max_qos=0)` takes the keys of mosquitto.conf."""
    return lambda **settings: launch(Mosquitto, **settings)


@pytest.fixture
def client():
    """`client(broker, "some/filter/#")` has subscribed when it returns. With no filter it hears everything."""
    clients = []

    def connect(*arguments, **options):
        clients.append(Client(*arguments, **options))
        return clients[-1]

    yield connect
    for each in clients:
        each.close()
