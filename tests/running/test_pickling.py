"""Code that a fork runs as it is must give the same in a process that has to unpickle it."""

import copy
import itertools
import sys

import pytest

import desim

SOURCES = {
    "enum with attributes": """
        import enum
        class Acuity(enum.Enum):
            LOW = 1, 2
            HIGH = SEVERE = 3, 4
            def __init__(self, mean, sd):
                self.mean, self.sd = mean, sd
        BEDS = {Acuity.HIGH: 1}
        def run():
            same = Acuity.SEVERE is Acuity((3, 4)) is Acuity["HIGH"]
            return Acuity.HIGH.sd + len(Acuity) + BEDS[Acuity.SEVERE] * same
    """,
    "enums of numbers, text and flags": """
        import enum
        class Size(enum.IntEnum):
            def __new__(cls, value, label):
                member = int.__new__(cls, value)
                member._value_, member.label = value, label
                return member
            BIG = 2, "big"
        class Ward(enum.StrEnum):
            A = "ab"
        class Day(enum.Flag):
            SAT, SUN = 4, 8
        WEEKEND = Day.SAT | Day.SUN
        def run():
            return Size.BIG * len(Size.BIG.label) + len(Ward.A) / len(WEEKEND & ~Day(0))
    """,
    "class keywords and a registry": """
        class Base:
            kinds = []
            def __init_subclass__(cls, speed):
                cls.speed = speed
                Base.kinds.append(cls)
        class Fast(Base, speed=3): ...
        def run():
            return Fast.speed + 4 * (Base.kinds == [Fast])
    """,
    "a metaclass with keywords": """
        import abc
        class Meta(abc.ABCMeta):
            def __new__(meta, name, bases, members, *, beds):
                return super().__new__(meta, name, bases, members | {"beds": beds})
        class Ward(metaclass=Meta, beds=6): ...
        Ward.register(int)
        def run():
            return Ward.beds + isinstance(1, Ward)
    """,
    "slots, tuples and super": """
        import dataclasses, typing
        class Pair(typing.NamedTuple):
            a: int
            b: int = 2
        class Row(typing.TypedDict):
            a: int
        @dataclasses.dataclass(slots=True, frozen=True)
        class Bed:
            n: int = 3
            def size(self):
                return self.n
        class Cot(Bed):
            def size(self):
                return super().size() + 1
        PAIR, BED = Pair(1), dataclasses.replace(Bed(), n=0)
        def run():
            return sum(PAIR) + Cot().size() + BED.n + Row(a=0)["a"]
    """,
    "closures that share a variable": """
        def counter():
            n = 0
            def put(value):
                nonlocal n
                n = value
            return put, lambda: n
        put, get = counter()
        def run():
            put(7)
            return get()
    """,
    "iterators, a lock and a submodule": """
        import itertools, threading, xml.dom.minidom
        IDS, TURNS, LOCK = itertools.count(), itertools.cycle([2, 2]), threading.Lock()
        def run():
            with LOCK:
                name = xml.dom.minidom.parseString("<hello/>").firstChild.tagName
                return len(name) + next(TURNS) + 0 * next(IDS)
    """,
    "pydantic and attrs": """
        import pytest
        attrs, pydantic = map(pytest.importorskip, ["attrs", "pydantic"])
        class Rota(pydantic.BaseModel):
            staff: int = 3
        @attrs.define
        class Ward:
            beds: list = attrs.Factory(lambda: [4])
        def run():
            return Rota(staff="0").staff + Rota().staff + Ward().beds[0]
    """,
    "new typing syntax": """
        type Minutes = float
        class Box[T]:
            item: T
            def size[**P](self) -> Minutes:
                return 7
        def run():
            return Box[int]().size()
    """,
}


@pytest.mark.parametrize("name", SOURCES)
def test_it_runs_in_a_process_that_never_saw_it(name, load, pool):
    if "syntax" in name and sys.version_info < (3, 12):
        pytest.skip("needs Python 3.12")
    module = load(SOURCES[name])
    assert module.run() == 7
    samples = desim.Simulator(executor=pool).sample(desim.wrap(module.run), 1)
    assert samples["value"].tolist() == [7]


@pytest.mark.parametrize("taken", range(8))
def test_a_copy_of_a_cycle_or_a_counter_goes_on_from_the_same_place(taken):
    for make in (lambda: itertools.cycle("abc"), lambda: itertools.count(-2, 3)):
        original = make()
        list(itertools.islice(original, taken))
        expected = list(itertools.islice(make(), taken, taken + 5))
        assert list(itertools.islice(copy.deepcopy(original), 5)) == expected
        assert list(itertools.islice(original, 5)) == expected
