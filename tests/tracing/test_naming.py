import dataclasses
import enum
import types

import pytest
import simpy
from simpy import Resource

import desim
from tests.tracing.shops import every, use


def names(build):
    with desim.trace() as t:
        env = simpy.Environment()
        build(env)
    return list(t.stations.index)


class Stage:
    def __init__(self, env):
        self.machine = Resource(env)


@dataclasses.dataclass(slots=True)
class Ward:
    beds: Resource


class Room(enum.Enum):
    XRAY = 1


def test_variables_attributes_keys_and_indices():
    def build(env):
        desk = Resource(env)
        scenario = types.SimpleNamespace(inner=Ward(Resource(env)))
        rooms = {"triage": Resource(env), Room.XRAY: Resource(env), 7: Resource(env)}
        grid = [[Resource(env)], [Resource(env)]]
        env.porter = Resource(env)
        env.run(until=1)
        return desk, scenario, rooms, grid

    assert names(build) == [
        *("desk", "beds", "triage", "XRAY", "rooms[7]"),
        *("grid[0][0]", "grid[1][0]", "porter"),
    ]


@pytest.mark.parametrize("count", [1, 3])
def test_a_list_is_named_alike_at_any_length_and_not_by_its_loop_variable(count):
    def build(env):
        stages = []
        for _ in range(count):
            stage = Stage(env)
            stages.append(stage)
        env.run(until=1)

    assert names(build) == [f"stages[{i}].machine" for i in range(count)]


def test_only_names_that_collide_grow():
    def build(env):
        cut, sew, ward = Stage(env), Stage(env), Ward(Resource(env))
        env.run(until=1)
        return cut, sew, ward

    assert names(build) == ["cut.machine", "sew.machine", "beds"]


def test_the_makers_name_beats_an_arguments():
    def set_up(env):
        pharmacy = Resource(env)
        env.process(use(env, pharmacy, 1))

    def simulate(env, resource):
        env.run(until=1)

    def build(env):
        set_up(env)
        nurse = Resource(env)
        simulate(env, nurse)

    assert names(build) == ["pharmacy", "nurse"]


def test_the_name_that_a_resource_is_made_under_is_the_same_on_every_python():
    def set_up(env):
        for _ in range(20):  # enough for Python to specialise the instructions
            box = types.SimpleNamespace(inner=types.SimpleNamespace())
            box.inner.lathe = Resource(env, capacity=2)
            box.pair = min(Resource(env), 1, key=lambda each: each == 1)

    found = [name.partition(" #")[0] for name in names(lambda e: (set_up(e), e.run(1)))]
    assert found == ["lathe", "Resource"] * 20


def test_a_variable_set_after_a_handler_is_not_taken_for_a_loop_variable():
    def build(env):
        try:
            capacity = int("one")
        except ValueError:
            capacity = 1
        desk = Resource(env, capacity)
        rooms = [desk]
        env.run(until=1)
        return rooms

    assert names(build) == ["desk"]


def test_a_resource_made_by_a_process_or_kept_on_a_class():
    class g:
        pass

    def opening(env):
        yield env.timeout(1)
        tills = [Resource(env), Resource(env)]
        yield from use(env, tills[0], 1)

    def build(env):
        g.guard = Resource(env)
        env.process(opening(env))
        env.run()

    assert names(build) == ["guard", "tills[0]", "tills[1]"]


def test_a_mailbox_for_each_entity_is_one_station():
    def build(env):
        def customer():
            reply = simpy.Store(env)
            reply.put(1)
            yield reply.get()

        every(env, 1, 100, customer)
        env.run()

    assert names(build) == ["reply"]


def test_the_search_runs_none_of_the_users_code():
    class Touchy:
        def __getattr__(self, name):
            raise AssertionError(name)

    def build(env):
        holder = Touchy()
        holder.desk = Resource(env)
        env.run(until=1)

    assert names(build) == ["desk"]


def test_stations_may_be_called_source_and_sink():
    with desim.trace() as t:
        env = simpy.Environment()
        sink = Resource(env)
        env.process(use(env, sink, 1))
        env.run()
    assert list(t.graph.edges) == [("source", "sink"), ("sink", "(sink)")]
